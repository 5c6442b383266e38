"""Decides how wide each site's high subspace is.

Sites differ tenfold in what their noise costs. One backward pass over a few short sequences
measures that, a block at a time; no weight is updated.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from coquant.discovery.structure import Batch, Block, Site
from coquant.discovery.watching import first_argument
from coquant.internals import tree_map_only
from coquant.models.copies import copy_tree
from coquant.models.offload import stored
from coquant.pipeline.hidden import HiddenStates
from coquant.pipeline.runner import BlockRunner, States
from coquant.pipeline.sites import even_site_high, float_linear, seeded
from coquant.pipeline.states import State, tensors_of
from coquant.recipes import Recipe
from coquant.solver.budget import sensitivity, share_budget

TOKENS, LENGTH = 1024, 128
SOURCE_POSITIONS = 4096  # of an encoder-decoder's inputs, whose sequences cannot be cut

Gradients = dict[int, list[Tensor]]  # by depth, for each tensor of its state that has one


def choose_highs(
    runner: BlockRunner, batches: list[Batch], recipe: Recipe, store: HiddenStates
) -> dict[str, int]:
    """By site name."""
    structure = runner.structure
    highs = {site.name: even_site_high(site.width, site.inner, recipe) for site in structure.sites}
    chosen = _survey_batches(batches) if structure.head and runner.skips else []
    if recipe.share_budget and 0 < recipe.high_fraction < 0.5 and chosen:
        measured = _sensitivities(runner, chosen, recipe, store)
        sites = [site for site in structure.sites if site.name in measured]
        widths, outputs = [site.width for site in sites], [site.outputs for site in sites]
        shares = share_budget(
            widths, outputs, [measured[s.name] for s in sites], recipe.high_fraction
        )
        highs |= {site.name: high for site, high in zip(sites, shares, strict=True)}
    return highs


def _survey_batches(batches: list[Batch]) -> list[Batch]:
    """The starts of some sequences, or nothing if there is too little to judge by."""
    if batches[0].written_key != "input_ids":
        return _pairs(batches)
    rows = [row for batch in batches if batch.tokens is not None for row in batch.tokens]
    if not rows:
        return []
    length = min(LENGTH, len(rows[len(rows) // 2]))
    rows = [row[:length] for row in rows if len(row) >= length]
    rows = rows[:: max(1, len(rows) * length // TOKENS)][: TOKENS // length]
    return [Batch.of_tokens(torch.stack(rows))] if len(rows) * (length - 1) >= LENGTH - 1 else []


def _pairs(batches: list[Batch]) -> list[Batch]:
    """Whole batches of an encoder-decoder, evenly spread."""
    sizes = [(_positions(batch), batch.kwargs[batch.written_key].numel()) for batch in batches]
    read, written = map(sum, zip(*sizes, strict=True))
    step = max(1, read // SOURCE_POSITIONS, written // TOKENS)
    return batches[:: step | 1] if written >= LENGTH else []  # odd, as long and short alternate


def _positions(batch: Batch) -> int:
    source = next(iter(batch.kwargs.values()))
    return len(source) * max(source.shape[1:])


def _sensitivities(
    runner: BlockRunner, batches: list[Batch], recipe: Recipe, store: HiddenStates
) -> dict[str, float]:
    blocks = runner.structure.blocks
    measured: dict[str, float] = {}
    with tqdm(total=3 * len(blocks), desc="Weighing sites", delay=2) as progress:
        for depth in range(len(blocks)):
            block = runner.copy(depth)
            for index, batch in enumerate(batches):
                state = runner.block(depth, block, batch, store.get(runner.needs(depth), index))
                assert state is not None
                store.put(depth + 1, index, state)
            del block
            progress.update()
        last = runner.needs(len(blocks))
        gradients = [
            _loss_gradients(runner, batch, store.get(last, index), recipe)
            for index, batch in enumerate(batches)
        ]
        for depth in reversed(range(len(blocks))):
            store.drop(depth + 1)
            taps = _Taps(blocks[depth], runner.copy(depth))
            for index, batch in enumerate(batches):
                states = store.get(runner.needs(depth), index)
                _backward(runner, depth, taps, batch, states, gradients[index])
            measured |= taps.sensitivities()
            del taps
            progress.update(2)
    return measured


def _loss_gradients(runner: BlockRunner, batch: Batch, states: States, recipe: Recipe) -> Gradients:
    """With labels drawn from the model itself, the gradient's square estimates the KL."""
    if any(p.is_inference() and not p.is_meta for p in runner.model.parameters()):
        runner = replace(runner, model=copy_tree(runner.model, _differentiable))
    assert runner.structure.head is not None
    weight = stored(runner.model.get_submodule(runner.structure.head), "weight")
    generator, slopes = seeded(recipe, "labels"), []
    states = _tracked(states)
    with torch.enable_grad():
        final = runner.head_input(batch, states)
    for rows in final.detach().flatten(0, -2).split(128):
        p = float_linear(rows, weight).softmax(-1).nan_to_num_(1.0)
        labels = torch.multinomial(p.cpu(), 1, generator=generator)[:, 0]
        p[torch.arange(len(p)), labels] -= 1
        pairs = zip(p.split(4096, 1), weight.split(4096), strict=True)
        slopes.append(sum(part @ w.to(part) for part, w in pairs))
    gradients: Gradients = {}
    _propagate([final], [torch.cat(slopes).view_as(final)], states, [], gradients)  # type: ignore[arg-type]
    return gradients


def _differentiable(module: nn.Module, name: str) -> Tensor:
    """Autograd refuses the final norm's gain if it was made in inference mode."""
    tensor = getattr(module, name)
    return tensor.clone() if tensor.dim() < 2 else tensor


class _Taps:
    """Adds a zero to each site's input, whose gradient leaves out the residual's."""

    def __init__(self, block: Block, copy: nn.Module) -> None:
        self.block, self.copy = block, copy
        self.inputs: dict[str, Tensor] = {}
        self.zeros: dict[str, Tensor] = {}
        self.rows: dict[str, list[tuple[Tensor, Tensor]]] = {}  # inputs and their gradients
        for site in (site for site in block.sites if not site.routed):
            for name in site.linears if site.source in site.linears else [site.source]:
                module = copy.get_submodule(block.local(name))
                module.register_forward_pre_hook(partial(self._tap, site), with_kwargs=True)

    def _tap(
        self, site: Site, _module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> Any:
        x = first_argument(args, kwargs)
        if site.name not in self.zeros:
            self.inputs[site.name] = x.detach()
            self.zeros[site.name] = torch.zeros_like(x, requires_grad=True)
        fits = args and x.shape == self.zeros[site.name].shape
        return ((x + self.zeros[site.name], *args[1:]), kwargs) if fits else None

    def keep(self, slopes: Sequence[Tensor], sequences: torch.Size | None) -> None:
        for name, slope in zip(self.zeros, slopes, strict=True):
            x, g = (_after_first_token(t, sequences) for t in (self.inputs[name], slope))
            self.rows.setdefault(name, []).append((x.nan_to_num(0, 0, 0), g.nan_to_num(0, 0, 0)))
        self.inputs, self.zeros = {}, {}

    def sensitivities(self) -> dict[str, float]:
        """Summed over tokens, of which an encoder's sites see more than a decoder's."""
        measured = {}
        for name, pairs in self.rows.items():
            x, g = (torch.cat(rows) for rows in zip(*pairs, strict=True))
            measured[name] = sensitivity(x, g) * len(x)
        return measured


def _backward(
    runner: BlockRunner, depth: int, taps: _Taps, batch: Batch, states: States, gradients: Gradients
) -> None:
    """Moves `gradients` from the block's results to the states that it runs from."""
    states = _tracked(states)
    with torch.enable_grad():
        state = runner.block(depth, taps.copy, batch, states)
    assert state is not None
    zeros = list(taps.zeros.values())
    slopes = _propagate(_floats(state), gradients.pop(depth + 1), states, zeros, gradients)
    written = batch.written if taps.block.causal else None
    taps.keep(slopes, None if written is None else written.shape)


def _propagate(
    outputs: list[Tensor],
    slopes: list[Tensor],
    states: States,
    others: list[Tensor],
    gradients: Gradients,
) -> Sequence[Tensor]:
    """Adds the gradients of `states` to `gradients`, and returns those of `others`."""
    live = [(output, s) for output, s in zip(outputs, slopes, strict=True) if output.requires_grad]
    inputs = [*(tensor for state in states.values() for tensor in _floats(state)), *others]
    if live and inputs:
        ends, end_slopes = zip(*live, strict=True)
        found = torch.autograd.grad(ends, inputs, end_slopes, materialize_grads=True)
    else:
        found = tuple(map(torch.zeros_like, inputs))
    for depth, state in states.items():
        count = len(_floats(state))
        own, found = found[:count], found[count:]
        earlier = gradients.get(depth)
        gradients[depth] = list(map(torch.add, earlier, own) if earlier else own)
    return found


def _floats(state: State) -> list[Tensor]:
    return [tensor for tensor in tensors_of(state) if tensor.is_floating_point()]


def _tracked(states: States) -> States:
    return tree_map_only(Tensor, lambda t: t.detach().requires_grad_(t.is_floating_point()), states)


def _after_first_token(x: Tensor, sequences: torch.Size | None) -> Tensor:
    rows = x.reshape(-1, x.shape[-1])
    if sequences is None or len(rows) != sequences.numel():
        return rows
    return rows.view(*sequences, -1)[:, 1:].flatten(0, 1)
