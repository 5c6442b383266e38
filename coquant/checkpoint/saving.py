"""Writes a quantized model as an ordinary transformers folder."""

import copy
import json
import os
import shutil
import uuid
from functools import partial
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import split_torch_state_dict_into_shards
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor, nn
from transformers import PreTrainedModel

from coquant.checkpoint.layout import BUFFER_PREFIX, FORMAT_VERSION, METHOD, flatten
from coquant.checkpoint.publishing import publish
from coquant.models.install import Packed
from coquant.models.linears import Conv1DLinear
from coquant.models.offload import stored
from coquant.tensor import CacheCodec


def mark_quantized(model: nn.Module, record: dict[str, Any]) -> None:
    """Let a model remember how it was made, and save itself in our format."""
    vars(model)["coquant_record"] = record
    if isinstance(model, PreTrainedModel):
        summary = {"quant_method": METHOD, "format_version": FORMAT_VERSION}
        model.config.quantization_config = summary | {"recipe": record["recipe"]}
        vars(model)["save_pretrained"] = partial(save_pretrained, model)


def save_pretrained(
    model: Any,
    save_directory: str | os.PathLike[str],
    is_main_process: bool = True,
    max_shard_size: int | str | None = "2GB",
    **options: Any,
) -> None:
    """Stands in for transformers' own, which writes in place and cannot change the model type."""
    for option in ("state_dict", "variant", "push_to_hub", "distributed_checkpoint"):
        if options.get(option):
            raise ValueError(f"A coquant model cannot be saved with {option}; save it plainly.")
    if not is_main_process:
        return
    target = Path(save_directory).resolve()
    if target.is_file():
        raise NotADirectoryError(f"{target} is a file; save_pretrained needs a folder.")
    packed = Packed.of(model)
    tensors, manifest = flatten(packed)
    tensors |= float_tensors(model, set(packed.weights))
    shards = split_torch_state_dict_into_shards(tensors, max_shard_size=max_shard_size or "2GB")
    staged = staging_folder(target, uuid.uuid4().hex[:8])
    staged.mkdir(parents=True)
    try:
        for file, names in shards.filename_to_tensors.items():
            write_shard({name: tensors[name] for name in names}, staged / file)
        if shards.is_sharded:
            write_index(staged, shards.tensor_to_filename)
        write_configs(model, manifest, model.coquant_record, staged)
        publish(staged, target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def staging_folder(target: Path, tag: str) -> Path:
    """Beside the target if a rename can get from there to it, and otherwise inside."""
    beside = not target.is_dir() or (os.access(target.parent, os.W_OK) and not target.is_mount())
    return (target.parent if beside else target) / f".{target.name}.{tag}"


def float_tensors(model: Any, quantized: set[str]) -> dict[str, Tensor]:
    """Everything but the packed weights, under the model's own names, with ties stored once."""
    skipped = {f"{name}.weight" for name in quantized}
    skipped |= {name.rpartition(".")[0] for name in quantized if name.rpartition(".")[2].isdigit()}
    ties = getattr(model, "all_tied_weights_keys", {})
    for target, source in ties.items():
        pair = model.get_parameter(target), model.get_parameter(source)
        if pair[0] is pair[1] or pair[0].is_meta:
            skipped |= {target, source} if target in skipped else {target}
    tensors = {}
    for prefix, module in model.named_modules():
        own = (*module.named_parameters(prefix, False), *module.named_buffers(prefix, False))
        for name, tensor in () if isinstance(module, CacheCodec) else own:
            key = name.rpartition(".")[2]
            if key in module._non_persistent_buffers_set:
                # A cast rounds buffers that loading would recompute, such as rotary frequencies.
                if tensor.dtype in (torch.float16, torch.bfloat16):
                    tensors[BUFFER_PREFIX + name] = stored(module, key).clone()
            elif name not in skipped:
                transposed = isinstance(module, Conv1DLinear) and key == "weight"
                tensors[name] = stored(module, key).T if transposed else stored(module, key)
    return tensors


def write_shard(tensors: dict[str, Tensor], path: Path) -> None:
    try:
        save_file({name: t.contiguous() for name, t in tensors.items()}, path, {"format": "pt"})
    except SafetensorError as error:
        raise OSError(f"Could not write {path}: {error}") from None
    path.chmod(path.parent.stat().st_mode & 0o666)  # safetensors makes its files private


def write_index(folder: Path, files: dict[str, str]) -> None:
    size = sum((folder / file).stat().st_size for file in set(files.values()))
    _write_json(
        folder / "model.safetensors.index.json",
        {"metadata": {"total_size": size}, "weight_map": files},
    )


def write_configs(
    model: Any, manifest: dict[str, Any], record: dict[str, Any], folder: Path
) -> None:
    config = copy.deepcopy(model.config)
    config.dtype, config.architectures = model.dtype, [type(model).__name__]
    config.quantization_config = {
        "quant_method": METHOD,
        "format_version": FORMAT_VERSION,
        "original_model_type": config.model_type,
        "recipe": record["recipe"],
        "floats": record["floats"],
        **manifest,
    }
    # Without coquant, transformers would fill the missing weights at random. The first name stops
    # its Auto classes, and the second a model's own class.
    guards = {"model_type": METHOD, "attn_implementation": METHOD}
    _write_json(folder / "config.json", json.loads(config.to_json_string()) | guards)
    if model.can_generate():
        model.generation_config.to_json_file(folder / "generation_config.json")


def _write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=1, sort_keys=True) + "\n", encoding="utf-8")
