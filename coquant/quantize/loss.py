"""Measures a finished run's KL from the float model, with one block in memory at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers.utils import ModelOutput

from coquant.cache.packing import attach_codec
from coquant.evaluation.agreement import agreement
from coquant.evaluation.likelihood import KL_ON
from coquant.models.copies import copy_tree
from coquant.models.install import Packed, install_weight, own_config
from coquant.models.offload import execution_device, forget_hooks, resident
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.runner import BlockRunner
from coquant.structure.parts import Batch
from coquant.structure.watching import evaluating

Stages = Callable[[int], Packed]  # what each block became, and after the last block the ends
InputRounding = Mapping[str, Callable[[Tensor], Tensor]]  # by linear


@torch.no_grad()
def held_out_loss(
    runner: BlockRunner,
    stages: Stages,
    windows: Sequence[Tensor | Batch],
    folder: Path,
    kinds: Mapping[str, list[Tensor]] | None = None,
    seen: Sequence[Batch] = (),
    rounding: InputRounding | None = None,
) -> dict[str, float]:
    """As `evaluate` would give it for the whole model on `windows`, or with none on all of `kinds`.
    Each kind of text adds its KL, under `KL_ON` and its name. Runs of tokens that
    `seen` holds too are not counted. An encoder gets its cosine. The model is left as it was."""
    texts, spans = list(windows), {}
    for kind, rows in (kinds or {}).items():
        spans[kind] = range(len(texts), len(texts) + len(rows))
        texts += rows
    blocks = runner.structure.blocks
    batches = [text if isinstance(text, Batch) else Batch.of_tokens(text[None]) for text in texts]
    quantized = replace(runner, model=_with_ends(runner, stages(len(blocks))))
    rounding = rounding or {}
    if (head := runner.structure.head) and head in rounding:
        _round_input(quantized.model.get_submodule(head), rounding[head])
    runners = {"float": runner, "quantized": quantized}
    stores = {name: HiddenStates(folder / name) for name in runners}
    for store in stores.values():
        store.folder.mkdir(exist_ok=True)
    with evaluating(runner.model), evaluating(quantized.model):
        for depth in tqdm(range(len(blocks)), "Measuring the loss", delay=2):
            copies = runner.copy(depth), _packed_block(quantized, depth, stages(depth), rounding)
            for (name, advancing), copy in zip(runners.items(), copies, strict=True):
                advancing.advance(depth, copy, batches, stores[name])
                if depth not in runner.retained:
                    stores[name].drop(depth)

        def output(name: str, index: int) -> ModelOutput:
            states = stores[name].get(runner.needs(len(blocks)), index)
            return runners[name].output(batches[index], states)

        def figures(span: range) -> dict[str, float]:
            pairs = ((output("quantized", i), output("float", i)) for i in span)
            return agreement(runner.model, [batches[i] for i in span], pairs, seen)

        by_kind = {KL_ON + kind: figures(span)["kl"] for kind, span in spans.items()}
        return figures(range(len(windows or texts))) | by_kind


def _with_ends(runner: BlockRunner, packed: Packed) -> nn.Module:
    copied = copy_tree(runner.model)
    own_config(copied)
    for name, weight in packed.weights.items():
        layer, *tied = map(copied.get_submodule, (name, *runner.structure.ties.get(name, ())))
        device = execution_device(layer)  # the ends run with the model, not with the blocks
        if getattr(layer, "bias", None) is not None:
            layer.bias = resident(layer, "bias")
        for module in (layer, *tied):
            forget_hooks(module)  # which the copy shares with the model
        install_weight(layer, weight, tied, device)
    return copied


def _packed_block(
    runner: BlockRunner, depth: int, packed: Packed, rounding: InputRounding
) -> nn.Module:
    block, copy = runner.structure.blocks[depth], runner.copy(depth)
    for name, weight in packed.weights.items():
        layer = copy.get_submodule(block.local(name))
        install_weight(layer, weight.float(), (), runner.device)
        if name in rounding:
            _round_input(layer, rounding[name])
    for name, codec in packed.codecs.items():
        if name.startswith(f"{block.name}."):
            attach_codec(copy.get_submodule(block.local(name)), codec.to(runner.device))
    return copy


def _round_input(layer: nn.Module, rounded: Callable[[Tensor], Tensor]) -> None:
    layer.register_forward_pre_hook(lambda _, inputs: rounded(inputs[0]))
