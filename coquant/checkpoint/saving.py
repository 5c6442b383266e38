"""Writes a quantized model as an ordinary transformers folder."""

import os
from pathlib import Path

from huggingface_hub import split_torch_state_dict_into_shards
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor
from transformers import PreTrainedModel

from coquant.checkpoint.adapters import check_adapter, without_adapter, write_adapter
from coquant.checkpoint.card import keep_loss, keep_users_files, write_card
from coquant.checkpoint.companions import settle_companions
from coquant.checkpoint.configs import (
    describe_model,
    is_checkpoint_folder,
    write_configs,
    write_json,
)
from coquant.checkpoint.contents import INDEX, model_files, weight_files
from coquant.checkpoint.flags import weight_flags
from coquant.checkpoint.floats import dtype_name, float_tensors
from coquant.checkpoint.layout import FORMAT_VERSION, flatten
from coquant.checkpoint.manifest import Manifest, checksums, encode_manifest
from coquant.checkpoint.origin import Origin
from coquant.checkpoint.paths import check_not_the_source, model_folder, resolved
from coquant.checkpoint.publishing import publish, staging
from coquant.checkpoint.verifying import check_opens
from coquant.models.install import Packed
from coquant.system.defaults import stock_defaults


def save_pretrained(
    model: PreTrainedModel,
    save_directory: str | os.PathLike[str],
    is_main_process: bool = True,
    max_shard_size: int | str | None = "2GB",
    **options: object,
) -> None:
    """Stands in for transformers' own, which writes in place and does not check its work."""
    for option in ("state_dict", "variant", "push_to_hub", "distributed_checkpoint"):
        if options.get(option):
            raise ValueError(f"A coquant model cannot be saved with {option}; save it plainly.")
    if not is_main_process:
        return
    target = resolved(save_directory)
    if target.is_file():
        raise NotADirectoryError(f"{target} is a file; save_pretrained needs a folder.")
    check_adapter(model, target)
    source = origin_of(model).folder
    if source is not None and holds_floats(source):
        check_not_the_source(target, str(source))
    with staging(target) as staged:
        stale = stage(model, staged, target, max_shard_size or "2GB")
        keep_users_files(staged, target)
        publish(staged, target, stale)
    describe_model(model.config, model)  # so that saving the config again changes nothing


@stock_defaults()
def stage(
    model: PreTrainedModel, staged: Path, target: Path, max_shard_size: int | str
) -> set[str]:
    """Writes and checks the files that are to join `target`. Returns the names that leave it."""
    bare, origin = without_adapter(model), origin_of(model)
    write_adapter(model, staged)
    kept = settle_companions(bare, origin, staged, target)
    _write_weights(bare, staged, max_shard_size)
    write_configs(bare, model.coquant_record["recipe"], staged, origin.fingerprint)
    check_opens(staged, bare)
    write_card(staged, sum(parameter.numel() for parameter in bare.parameters()))
    if origin.folder is not None:
        keep_loss(origin.folder, staged)
    return model_files(target) - kept


def origin_of(model: PreTrainedModel) -> Origin:
    name = str(model.name_or_path)
    return model.coquant_record.get("origin") or Origin(name, model_folder(name))


def holds_floats(folder: Path) -> bool:
    """Saving over a checkpoint loses nothing that the model does not hold."""
    return bool(weight_files(folder)) and not is_checkpoint_folder(folder)


def _write_weights(model: PreTrainedModel, folder: Path, max_shard_size: int | str) -> None:
    packed = Packed.of(model)
    tensors, layout = flatten(packed)
    written = layout | {"checksums": checksums(tensors)}
    tensors |= closing_tensors(model, model.coquant_record, written)
    shards = split_torch_state_dict_into_shards(tensors, max_shard_size=max_shard_size)
    for file, names in shards.filename_to_tensors.items():
        write_shard({name: tensors[name] for name in names}, folder / file)
    if shards.is_sharded:
        write_index(folder, shards.tensor_to_filename)


def closing_tensors(
    model: PreTrainedModel, record: dict[str, object], written: Manifest
) -> dict[str, Tensor]:
    """The floats and the manifest, which complete the packed tensors that `written` describes."""
    linears = {name for site in written["sites"].values() for name in site["linears"]}
    floats = float_tensors(model, linears)
    manifest = written | {
        "format_version": FORMAT_VERSION,
        "model_type": model.config.model_type,
        "architecture": type(model).__name__,
        "own_code": model.is_custom_code(),
        "dtype": dtype_name(model.dtype),
        "recipe": record["recipe"],
        "floats": record["floats"],
        "curve": record.get("curve", []),
        "flags": weight_flags(model),
        "checksums": written["checksums"] | checksums(floats),
    }
    return floats | encode_manifest(manifest)


def write_shard(tensors: dict[str, Tensor], path: Path) -> None:
    apart, addresses = {}, set()
    for name, tensor in tensors.items():  # safetensors refuses two names for the same memory
        apart[name] = tensor.clone() if tensor.data_ptr() in addresses else tensor
        addresses.add(tensor.data_ptr())
    try:
        save_file({name: t.contiguous() for name, t in apart.items()}, path, {"format": "pt"})
    except SafetensorError as error:
        raise OSError(f"Could not write {path}: {error}") from None
    path.chmod(path.parent.stat().st_mode & 0o666)  # safetensors makes its files private


def write_index(folder: Path, files: dict[str, str]) -> None:
    size = sum((folder / file).stat().st_size for file in set(files.values()))
    write_json(folder / INDEX, {"metadata": {"total_size": size}, "weight_map": files})
