"""`coquant.export`: a language model as an `ExportedProgram`."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram, default_decompositions
from transformers import PreTrainedModel

import coquant.passes as passes
from coquant._compat.pytorch import Decompositions
from coquant.cache.keyword import CACHE
from coquant.exports.blocks import find_kinds, visiting_blocks
from coquant.exports.buffers import BufferCache, empty_buffers
from coquant.exports.editable import EditableProgram
from coquant.exports.portable.core_aten import lower
from coquant.exports.repeating import Repeater
from coquant.models.adapters import learns_prompts, without_wrapper
from coquant.models.copies import copy_tree
from coquant.models.offload import execution_device
from coquant.runtime.plain import plain_copy
from coquant.structure.parts import Batch, positions
from coquant.structure.watching import run

CACHE_LENGTH = 2048  # unless the caller chooses


class _FullPass(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input_ids: Tensor) -> Tensor:
        return run(self.model, Batch.of_tokens(input_ids))[0]


class _Step(nn.Module):
    def __init__(self, model: nn.Module, trim: bool) -> None:
        super().__init__()
        self.model, self.trim = model, trim

    def forward(self, input_ids: Tensor, position: Tensor, *buffers: Tensor) -> tuple[Tensor, ...]:
        cache = BufferCache(buffers, input_ids, position, self.trim)
        output = self.model(input_ids=input_ids, use_cache=True, **{CACHE: cache})
        return output.logits, *cache.buffers


class Interface(NamedTuple):
    """What an exported program takes, as `export` describes."""

    cache: bool = False
    max_length: int | None = None
    batch_size: int | None = None


def export(
    model: nn.Module,
    *,
    cache: bool = False,
    lowered: bool = False,
    max_length: int | None = None,
    batch_size: int | None = None,
) -> ExportedProgram:
    """A program from `input_ids` to logits, for any length up to `max_length` and, unless
    `batch_size` fixes it, any batch. It holds plain packed tensors, so it saves without pickle.

    With `cache`, it is a step: `(input_ids, position, *buffers) -> (logits, *buffers)`. `position`
    is `[1]`, the number of tokens so far. Each layer has two buffers `[batch, heads, max_length,
    row bytes]`, which start as zeros. With `lowered`, the program holds only core ATen operators,
    and runs without coquant.
    """
    interface = Interface(cache, max_length, batch_size)
    editable = trace_model(
        model, interface, dict(default_decompositions().items()) if lowered else {}
    )
    if lowered:
        lower(editable)
    return editable.finish()


@torch.no_grad()
def trace_model(
    model: nn.Module, interface: Interface, decompositions: Decompositions, trim: bool = False
) -> EditableProgram:
    """A graph with our operators, fused. Its others are those that `decompositions` leave.
    `trim` is for `BufferCache`."""
    cache, max_length, batch_size = interface
    model = model if learns_prompts(model) else without_wrapper(model)
    if not isinstance(model, PreTrainedModel):
        raise TypeError(
            "coquant.export takes a transformers model; use torch.export.export for others."
        )
    limit = max_length or (cache_length(model) if cache else positions(model))
    for name, value, least in (("max_length", limit, 4), ("batch_size", batch_size, 1)):
        if value is not None and value < least:
            raise ValueError(f"{name} must be at least {least}, not {value}.")
    batch, length = (Dim.STATIC if batch_size else Dim.AUTO), Dim.AUTO(max=limit)
    ids = torch.zeros(batch_size or 2, 3, dtype=torch.long, device=execution_device(model))
    plain = plain_copy(model)
    wrapper = (_Step(plain, trim) if cache else _FullPass(plain)).eval()
    args: tuple[Tensor, ...] = (ids,)
    shapes: tuple[object, ...] = ({0: batch, 1: length},)
    if cache:
        assert limit is not None
        buffers = empty_buffers(plain, ids, limit)
        args = (ids, ids.new_zeros(1), *buffers)
        shapes = (*shapes, None, tuple({0: batch} for _ in buffers))
    repeater = Repeater(find_kinds(wrapper, args))
    with visiting_blocks(wrapper, repeater.visit):
        program = torch.export.export(wrapper, args, dynamic_shapes=shapes)
    # Even with no decompositions, this leaves no operator that writes in place.
    editable = EditableProgram(program.run_decompositions(dict(decompositions)))
    repeater.expand(editable)
    passes.optimize(editable.module)
    return editable


def cache_length(model: PreTrainedModel, most: int = CACHE_LENGTH) -> int:
    return min(positions(model) or most, most)


def in_float32(model: nn.Module) -> nn.Module:
    """`model` itself stays as it is."""
    if all(parameter.dtype == torch.float32 for parameter in model.parameters()):
        return model
    return copy_tree(model, lambda owner, name: getattr(owner, name).detach()).float()
