"""Opens the float model of a folder, whatever form its weights were published in."""

import os
import shutil
from pathlib import Path

import torch
from torch import nn
from transformers import AutoModel, PreTrainedConfig, PreTrainedModel

from coquant.checkpoint.carrying import needed_files
from coquant.checkpoint.configs import model_class
from coquant.checkpoint.contents import (
    ADAPTER_CONFIG,
    CONFIG,
    adapter_files,
    companions,
    embedding_modules,
    loaded_weights,
    names_in,
    weight_files,
)
from coquant.checkpoint.hub import complete_snapshot
from coquant.checkpoint.paths import model_folder
from coquant.checkpoint.unused import check_tensors
from coquant.models.adapters import base_layer, is_adapted
from coquant.quantize.job.dequantizing import (
    is_narrow,
    may_be_narrow,
    quantization_of,
    widen_config,
    write_widened,
)
from coquant.quantize.job.offloading import keep_what_forward_reads
from coquant.quantize.job.processes import ALONE, ProcessGroup
from coquant.system.free_memory import available_memory


def check_is_float(name: str, config: PreTrainedConfig) -> None:
    """Or in a form that `open_source` turns into floats."""
    if not may_be_narrow(config) or (
        quantization_of(config) and not is_narrow(download(name), config)
    ):
        raise ValueError(
            f"{name} is already quantized, and not in FP8 or MXFP4; start from its float weights."
        )


def download(name: str) -> Path:
    """The model's folder on this machine, with its weights and all that makes it work. Its config
    must have been read."""
    folder = model_folder(name)
    if folder is None:
        raise FileNotFoundError(f"There is no model folder {name}.")
    complete_snapshot(name, folder, _used_files)
    return folder


def fits_in_memory(name: str) -> bool:
    folder = download(name)
    return (
        sum((folder / file).stat().st_size for file in loaded_weights(folder)) < available_memory()
    )


def _used_files(folder: Path) -> set[str]:
    beside = needed_files(folder, companions(folder), own_code=True) | {"hf_quant_config.json"}
    return beside | loaded_weights(folder) | adapter_files(folder) | {CONFIG}


def open_source(
    name: str,
    config: PreTrainedConfig,
    scratch: Path,
    trust_remote_code: bool,
    *,
    offload: bool = False,
    processes: ProcessGroup = ALONE,
) -> PreTrainedModel:
    """Weights in FP8 or MXFP4 are dequantized, and an adapter is merged, into files in `scratch`.
    With `offload`, a weight is read from its file only while it is used."""
    folder, path = download(name), name
    if is_narrow(folder, config):
        if processes.is_main:
            write_widened(folder, config, _view(folder, scratch / "widened", weight_files(folder)))
        config, path = widen_config(config), str(scratch / "widened")
    if (folder / ADAPTER_CONFIG).exists():
        if processes.is_main:
            base = folder if path == name else Path(path)
            _write_merged(base, config, scratch, trust_remote_code)
        path = str(scratch / "merged")
    processes.barrier()
    placement = {
        "device_map": {"": "disk"},
        "offload_folder": scratch / f"offload-{processes.rank}",
    }
    options = placement if offload else {}
    model = open_float(path, config, trust_remote_code=trust_remote_code, **options)
    if processes.is_main:
        check_tensors(model, folder if path == name else Path(path))
    model.name_or_path = model.config.name_or_path = name
    if offload:
        keep_what_forward_reads(model)
    return model


def open_float(name: str, config: PreTrainedConfig, **options: object) -> PreTrainedModel:
    """transformers would fill a missing weight at random."""
    model, loading = _class_of(name, config).from_pretrained(
        name,
        config=config,
        output_loading_info=True,
        ignore_mismatched_sizes=True,
        use_kernels=False,  # the hub's would be downloaded, only for us to remove them
        **options,
    )
    if absent := sorted(
        [*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])]
    ):
        raise ValueError(f"{name} lacks weights that fit its config, such as {absent[0]}.")
    return model


def _class_of(name: str, config: PreTrainedConfig) -> type[PreTrainedModel]:
    """An embedding model's config often names the class that it was trained from, but
    sentence-transformers opens it without that head."""
    folder, architecture = model_folder(name), (config.architectures or [""])[0]
    steps = [str(module.get("type")) for module in embedding_modules(folder)] if folder else []
    has_head = not architecture or "For" in architecture or "LMHead" in architecture
    pools = any(step.endswith(".Pooling") for step in steps)
    return AutoModel if pools and has_head else model_class(config)


def _write_merged(folder: Path, config: PreTrainedConfig, scratch: Path, trust: bool) -> None:
    """The whole model is in memory for this."""
    try:
        from peft import PeftModel

        bare = _view(folder, scratch / "bare", adapter_files(folder))
        model = open_float(str(bare), config, trust_remote_code=trust)
        check_tensors(model, bare)
        merged = _merge(PeftModel.from_pretrained(model, folder).eval())
    except (ImportError, ValueError, AttributeError, RuntimeError, NotImplementedError) as error:
        raise ValueError(
            f"The model's folder holds an adapter, which peft has to merge into it first: {error}. "
            "To quantize the model without it, move adapter_config.json away."
        ) from error
    shutil.rmtree(scratch / "merged", ignore_errors=True)  # a save must not write through links
    merged.save_pretrained(scratch / "merged")
    _link_the_rest(folder, scratch / "merged", adapter_files(folder) | weight_files(folder))


@torch.no_grad()
def _merge(adapted: PreTrainedModel) -> PreTrainedModel:
    """An adapter of a head or an embedding changes only that one, even if the two are tied."""
    for layer in filter(is_adapted, adapted.modules()):
        if isinstance(weight := getattr(base_layer(layer), "weight", None), nn.Parameter):
            base_layer(layer).weight = nn.Parameter(weight.clone())
    return adapted.merge_and_unload(safe_merge=True)


def _view(folder: Path, view: Path, hidden: set[str]) -> Path:
    """A new folder of links to the other files."""
    shutil.rmtree(view, ignore_errors=True)
    view.mkdir(parents=True)
    _link_the_rest(folder, view, hidden)
    return view


def _link_the_rest(folder: Path, view: Path, hidden: set[str]) -> None:
    for name in names_in(folder) - hidden - names_in(view):
        try:
            os.symlink(folder / name, view / name)
        except OSError:  # Windows and some file systems have no links
            if (folder / name).is_file():
                shutil.copyfile(folder / name, view / name)
