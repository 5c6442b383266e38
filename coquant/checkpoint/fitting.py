"""Matches a checkpoint with an empty model. Loading, saving and verifying all go through here."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from coquant._compat.huggingface import mark_initialized
from coquant.checkpoint.floats import dtype_name
from coquant.checkpoint.layout import BUFFER_PREFIX, CheckpointError, Reader, flatten, unflatten
from coquant.checkpoint.manifest import Manifest
from coquant.checkpoint.shards import Shards
from coquant.models.install import Packed, split_experts
from coquant.models.linears import LINEAR_TYPES, features
from coquant.models.ties import declared_sharers


@dataclass
class Fit:
    packed: Packed
    record: dict[str, Any]
    embeddings: dict[str, list[nn.Module]]  # by the packed weight that they are tied to
    ties: dict[str, str]  # the model's `all_tied_weights_keys`, once it is whole


def fit(model: PreTrainedModel, shards: Shards, manifest: Manifest, read: Reader) -> Fit:
    """Read the packed tensors, take their float weights out of the model, and check that the
    other tensors are exactly those that it still needs."""
    if manifest.get("own_code") and not model.is_custom_code():
        name = manifest["architecture"]
        raise CheckpointError(
            f"The checkpoint was saved from {name}, which has code of its own and is not "
            f"transformers' {type(model).__name__}. Pass trust_remote_code=True if the folder "
            f"holds that code, or else open it with {name}.from_pretrained."
        )
    try:
        packed = _read_packed(model, manifest, read)
        record = {key: dict(manifest[key]) for key in ("recipe", "floats")}
        record["curve"] = manifest.get("curve", [])
    except CheckpointError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
        raise CheckpointError(
            f"The checkpoint does not fit a {type(model).__name__} of this config: {error!r}. "
            "Open it with coquant.load, and with the config that it was saved with."
        ) from None
    result = Fit(packed, record | {"errors": packed.errors}, {}, dict(model.all_tied_weights_keys))
    _set_aside(model, shards, result)
    _check_the_rest(model, shards, packed)
    shards.check_sums()
    return result


def _read_packed(model: PreTrainedModel, manifest: Manifest, read: Reader) -> Packed:
    split_experts(model, {name for site in manifest["sites"].values() for name in site["linears"]})
    kinds = (*LINEAR_TYPES, nn.Embedding)
    shapes = {n: features(m) for n, m in model.named_modules() if isinstance(m, kinds)}
    with torch.device("cpu"):
        packed = unflatten(manifest, shapes, read, model.dtype)
    if manifest.get("dtype") == dtype_name(model.dtype) != "float32":
        for site in (site for site in manifest["sites"].values() if site.get("float32")):
            for name in site["linears"]:  # such as T5's, whose outputs overflow float16
                packed.weights[name] = packed.weights[name].to(torch.float32)
    for name in packed.codecs:
        model.get_submodule(name).config  # noqa: B018 - raises unless it is an attention layer
    return packed


def _set_aside(model: PreTrainedModel, shards: Shards, result: Fit) -> None:
    owners = _owners(model, shards, result.packed)
    for name, owner in owners.items():
        module = model.get_submodule(name)
        if name != owner:
            result.embeddings.setdefault(owner, []).append(module)
        # An attribute, not a parameter: transformers neither loads it nor fills it.
        placeholder = module.get_parameter("weight").detach()
        del module.weight
        mark_initialized(placeholder)
        vars(module)["weight"] = placeholder
    for pair in list(result.ties.items()):
        target, source = (owners.get(key.removesuffix(".weight")) for key in pair)
        if target or source:
            del model.all_tied_weights_keys[pair[0]]
        if target != source:
            del result.ties[pair[0]]


def _owners(model: PreTrainedModel, shards: Shards, packed: Packed) -> dict[str, str]:
    """For each module that gets a packed weight, the name that it is stored under. A config may
    tie weights that are stored apart, as Flan-T5's does; then embeddings follow the embedding."""
    owners = {name: name for name in packed.weights}
    ties = model.all_tied_weights_keys
    tied = [name for name in packed.weights if f"{name}.weight" in (*ties, *ties.values())]
    for name in sorted(tied, key=lambda name: isinstance(model.get_submodule(name), LINEAR_TYPES)):
        for other in declared_sharers(model, name):
            if not {f"{other}.weight", ties.get(f"{other}.weight")} & shards.names:
                owners.setdefault(other, name)
    return owners


def _check_the_rest(model: PreTrainedModel, shards: Shards, packed: Packed) -> None:
    needed = model.state_dict()
    for name, tensor in needed.items():
        if name not in model.all_tied_weights_keys or name in shards.names:
            shards.check(name, tensor.shape)
    # A tensor that nobody reads means that the config or the manifest has lost something.
    unread = shards.names - flatten(packed)[0].keys() - needed.keys()
    if extra := sorted(name for name in unread if not name.startswith(BUFFER_PREFIX)):
        raise CheckpointError(f"The config has no place for the tensor {extra[0]}.")
