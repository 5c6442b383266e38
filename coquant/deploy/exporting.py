"""`coquant.export`: a language model as an `ExportedProgram`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram, default_decompositions
from transformers import PreTrainedModel
from transformers.cache_utils import Cache, DynamicLayer

from coquant import passes
from coquant.calibration.batches import positions
from coquant.deploy.plain import plain_copy
from coquant.models.offload import execution_device
from coquant.models.structure import Batch
from coquant.models.watching import run
from coquant.passes.export_first import export_again
from coquant.passes.lower import REFERENCES


class _FullPass(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input_ids: Tensor) -> Tensor:
        return run(self.model, Batch.of_tokens(input_ids))[0]


class _Step(_FullPass):
    def forward(self, input_ids: Tensor, *past: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        """`past` is each layer's keys, then its values; the result is the logits, then the same."""
        cache = Cache(layer_class_to_replicate=DynamicLayer)
        for keys, values in zip(past[::2], past[1::2], strict=True):
            cache.layers.append(layer := DynamicLayer())
            layer.keys, layer.values, layer.is_initialized = keys, values, True
        logits = self.model(input_ids=input_ids, cache=cache, use_cache=True).logits
        return logits, *(rows for layer in cache.layers for rows in (layer.keys, layer.values))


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

    With `cache`, it is one decoding step: `(input_ids, *past) -> (logits, *present)`, with two
    tensors `[batch, heads, tokens, row bytes]` a layer; start from zero tokens. With `lowered`, it
    holds only core ATen operators, and runs without coquant.
    """
    if not isinstance(model, PreTrainedModel):
        raise TypeError(
            "coquant.export takes a transformers model; use torch.export.export for others."
        )
    limit = max_length or positions(model)
    for name, value, least in (("max_length", limit, 4), ("batch_size", batch_size, 1)):
        if value is not None and value < least:
            raise ValueError(f"{name} must be at least {least}, not {value}.")
    batch, length = (None if batch_size else Dim.AUTO), Dim.AUTO(max=limit)
    ids = torch.zeros(batch_size or 2, 3, dtype=torch.long, device=execution_device(model))
    wrapper: Any = (_Step if cache else _FullPass)(plain_copy(model)).eval()
    with torch.no_grad():
        args, shapes = (ids,), ({0: batch, 1: length},)  # type: tuple[Any, ...], tuple[Any, ...]
        if cache:
            past = _example_past(wrapper, ids)
            args, shapes = (ids, *past), (*shapes, tuple({0: batch, 2: length} for _ in past))
        program = torch.export.export(wrapper, args, dynamic_shapes=shapes)
        module: Any = program.module(check_guards=False)
        passes.optimize(module)
        program = export_again(module, program, Batch(args, {}))
        # What `lower_to_aten` does, in the one trace that decomposes everything else too.
        return (
            program.run_decompositions({**default_decompositions(), **REFERENCES})
            if lowered
            else program
        )


def _example_past(step: Any, ids: Tensor) -> tuple[Tensor, ...]:
    kinds = getattr(step.model.config.get_text_config(decoder=True), "layer_types", None) or ()
    if not step.model.can_generate() or set(kinds) - {"full_attention", "sliding_attention"}:
        raise ValueError(
            "This model's state is not only keys and values; export it without the cache."
        )
    return step(ids[:, :2])[1:]
