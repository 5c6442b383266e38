"""`coquant.export`: a language model as an `ExportedProgram`."""

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram, default_decompositions
from transformers import PreTrainedModel
from transformers.cache_utils import Cache, StaticLayer

import coquant.passes as passes
from coquant.discovery.structure import Batch, positions
from coquant.discovery.watching import run
from coquant.formats.tables import shared_tables
from coquant.models.adapters import learns_prompts, without_wrapper
from coquant.models.offload import execution_device
from coquant.passes.lower import REFERENCES, drop_assertions
from coquant.passes.programs import export_again
from coquant.runtime.plain import plain_copy

CACHE_LENGTH = 2048  # unless the caller chooses


class _FullPass(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input_ids: Tensor) -> Tensor:
        return run(self.model, Batch.of_tokens(input_ids))[0]


class _Step(_FullPass):
    def forward(self, input_ids: Tensor, position: Tensor, *buffers: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        """`buffers` is each layer's keys, then its values. A sliding layer keeps every token too,
        and its mask hides the old ones."""
        layers = []
        for keys, values in zip(buffers[::2], buffers[1::2], strict=True):
            layers.append(layer := StaticLayer(buffers[0].shape[2]))
            layer.keys, layer.values, layer.device = keys.clone(), values.clone(), keys.device
            layer.cumulative_length, layer.is_initialized = position[0].clone(), True
        logits = self.model(input_ids=input_ids, cache=Cache(layers), use_cache=True).logits
        return logits, *(rows for layer in layers for rows in (layer.keys, layer.values))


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
    model = model if learns_prompts(model) else without_wrapper(model)
    if not isinstance(model, PreTrainedModel):
        raise TypeError(
            "coquant.export takes a transformers model; use torch.export.export for others."
        )
    limit = max_length or positions(model)
    if cache and not max_length:
        limit = min(limit or CACHE_LENGTH, CACHE_LENGTH)
    for name, value, least in (("max_length", limit, 4), ("batch_size", batch_size, 1)):
        if value is not None and value < least:
            raise ValueError(f"{name} must be at least {least}, not {value}.")
    batch, length = (Dim.STATIC if batch_size else Dim.AUTO), Dim.AUTO(max=limit)
    ids = torch.zeros(batch_size or 2, 3, dtype=torch.long, device=execution_device(model))
    wrapper = (_Step if cache else _FullPass)(plain_copy(model)).eval()
    with torch.no_grad():
        args: tuple[Tensor, ...] = (ids,)
        shapes: tuple[object, ...] = ({0: batch, 1: length},)
        if cache:
            assert limit is not None
            buffers = _empty_buffers(wrapper.model, ids, limit)
            args = (ids, ids.new_zeros(1), *buffers)
            shapes = (*shapes, None, tuple({0: batch} for _ in buffers))
        program = torch.export.export(wrapper, args, dynamic_shapes=shapes)
        module = program.module(check_guards=False)
        passes.optimize(module)
        program = export_again(module, program, Batch(args, {}))
        if lowered:  # what `lower_to_aten` does, in the one trace that decomposes all the rest too
            with shared_tables():
                program = program.run_decompositions({**default_decompositions(), **REFERENCES})
            drop_assertions(program.graph_module)
        return program


def _empty_buffers(model: PreTrainedModel, ids: Tensor, length: int) -> list[Tensor]:
    kinds = getattr(model.config.get_text_config(decoder=True), "layer_types", None) or ()
    if not model.can_generate() or set(kinds) - {"full_attention", "sliding_attention"}:
        raise ValueError(
            "This model's state is not only keys and values; export it without the cache."
        )
    layers = run(model, Batch.of_tokens(ids), use_cache=True).cache.layers
    rows = [tensor for layer in layers for tensor in (layer.keys, layer.values)]
    return [tensor.new_zeros(*tensor.shape[:2], length, tensor.shape[3]) for tensor in rows]
