"""Accounts for every tensor in a float model's files. transformers passes over some in silence."""

import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor
from transformers import PreTrainedModel
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import WeightConverter, WeightRenaming, rename_source_key

from coquant.checkpoint.contents import CONFIG, loaded_weights, settings_in

# Old files hold masks, frequencies and positions that a model now computes.
_COMPUTED = re.compile(r"(attn|attention)\.(masked_)?bias$|(inv_freq|position_ids|causal_mask)$")
# Beside a weight, these say that its stored values are not its true ones.
_MODIFIERS = re.compile(
    r"_(global_)?(scales?|scale_inv|scale_2|zero_point|offset)"
    r"|\.(scales?|scale_weight|qscale_weight|pre_quant_scale|qzeros|SCB|absmax)"
)
_MOST_NAMED = 12


def stored_tensors(folder: Path) -> dict[str, Tensor]:
    """Those that transformers would read. They are mapped, so none is read until it is used."""
    tensors: dict[str, Tensor] = {}
    for name in sorted(loaded_weights(folder)):
        if name.endswith(".safetensors"):
            tensors |= load_file(folder / name)
        elif not name.endswith(".json"):
            mapped = zipfile.is_zipfile(folder / name)  # older files cannot be
            tensors |= torch.load(folder / name, "cpu", weights_only=True, mmap=mapped)
    return tensors


def check_tensors(model: PreTrainedModel, folder: Path) -> None:
    """Refuses a model that was loaded without its scales, and names what it has no place for."""
    tensors, expected = stored_tensors(folder), model.state_dict()
    places = _places(model, expected, list(tensors))
    unused = sorted(tensors.keys() - places.keys())
    for name, place in places.items():
        is_integer = tensors[name].dtype in (torch.int8, torch.uint8)
        if (
            is_integer
            and expected[place].is_floating_point()
            and _holds(expected[place], tensors[name])
        ):
            raise _already_quantized(f"{name} holds integers")
    for name in unused:
        weight = _modified_weight(name)
        if weight in places and _holds(expected[places[weight]], tensors[weight]):
            raise _already_quantized(f"nothing applies {name} to {weight}")
    if lost := [name for name in unused if not _COMPUTED.search(name)]:
        warnings.warn(_describe(model, lost, sum(tensors[n].numel() for n in lost)), stacklevel=2)


def check_origin(model: PreTrainedModel, folder: Path) -> None:
    """For a model that the user has loaded. If its config declared a quantization, transformers
    has undone that; and files that have been damaged since then no longer matter."""
    if "quantization_config" not in settings_in(folder / CONFIG):
        with suppress(OSError, SafetensorError):
            check_tensors(model, folder)


def _holds(weight: Tensor, codes: Tensor) -> bool:
    """Whether the weight may still be the bare codes. The user may have scaled it."""
    if weight.is_meta or weight.shape != codes.shape:
        return True
    return torch.equal(weight.cpu(), codes.to(weight.dtype))


def _places(
    model: PreTrainedModel, expected: dict[str, Tensor], names: list[str]
) -> dict[str, str]:
    """For each stored tensor that the model reads, the name of the one that it goes into."""
    steps = get_model_conversion_mapping(model)
    renamings = [step for step in steps if isinstance(step, WeightRenaming)]
    converters = [step for step in steps if isinstance(step, WeightConverter)]
    places = {}
    for name in names:
        renamed, _ = rename_source_key(
            name, renamings, converters, model.base_model_prefix, expected
        )
        if renamed in expected or name in expected:
            places[name] = renamed if renamed in expected else name
    return places


def _modified_weight(name: str) -> str:
    modifier = re.fullmatch(f"(.*?)({_MODIFIERS.pattern})", name)
    if modifier is None:
        return ""
    is_beside = modifier[2].startswith(".") and not modifier[1].endswith(".weight")
    return f"{modifier[1]}.weight" if is_beside else modifier[1]


def _already_quantized(evidence: str) -> ValueError:
    return ValueError(
        f"The model is already quantized: {evidence}. Start from its float weights; `coquant "
        "quantize` also reads FP8 and MXFP4."
    )


def _describe(model: PreTrainedModel, names: list[str], values: int) -> str:
    groups = list(dict.fromkeys(_group(model, name) for name in names))
    more = f" and {len(groups) - _MOST_NAMED} more" if groups[_MOST_NAMED:] else ""
    text = (
        f"{type(model).__name__} has no place for {len(names)} of the tensors in its files "
        f"({values:,} values), so the checkpoint will lack them: "
        f"{', '.join(groups[:_MOST_NAMED])}{more}."
    )
    predicts = getattr(model.config.get_text_config(), "num_mtp_layers", None)
    if predicts or any("mtp" in name for name in names):
        text += " Multi-token prediction (MTP) is then lost; plain generation does not need it."
    return text


def _group(model: PreTrainedModel, name: str) -> str:
    """The outermost part that the model lacks, or else the name with `*` for its numbers."""
    parts, module = name.split("."), model
    for depth, part in enumerate(parts[:-1]):
        if (module := dict(module.named_children()).get(part)) is None:
            if depth or part != model.base_model_prefix:
                *outer, lacking = parts[: depth + 1]
                return ".".join(
                    [*("*" if part.isdigit() else part for part in outer), lacking, "*"]
                )
            module = model
    return ".".join("*" if part.isdigit() else part for part in parts)
