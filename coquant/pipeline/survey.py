"""Decides how wide each site's high subspace is.

Sites differ tenfold in what their noise costs. One backward pass over a few short sequences
measures that, a block at a time; no weight is updated.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from coquant.discovery.structure import Batch, Site
from coquant.discovery.watching import first_argument
from coquant.models.copies import copy_tree, float_copy
from coquant.models.offload import stored
from coquant.pipeline.hidden import HiddenStates
from coquant.pipeline.replay import Replay
from coquant.pipeline.sites import even_site_high, float_linear, seeded
from coquant.recipes import Recipe
from coquant.solver.budget import sensitivity, share_budget

TOKENS, LENGTH = 1024, 128


def choose_highs(
    replay: Replay, batches: list[Batch], recipe: Recipe, store: HiddenStates
) -> dict[str, int]:
    """By site name."""
    structure = replay.structure
    highs = {site.name: even_site_high(site.width, site.inner, recipe) for site in structure.sites}
    batch = _survey_batch(batches) if structure.head else None
    if recipe.share_budget and 0 < recipe.high_fraction < 0.5 and batch is not None:
        measured = _sensitivities(replay, batch, recipe, store)
        sites = [site for site in structure.sites if site.name in measured]
        widths, outputs = [site.width for site in sites], [site.outputs for site in sites]
        shares = share_budget(
            widths, outputs, [measured[s.name] for s in sites], recipe.high_fraction
        )
        highs |= {site.name: high for site, high in zip(sites, shares, strict=True)}
    return highs


def _survey_batch(batches: list[Batch]) -> Batch | None:
    """The starts of some sequences, or None if there is too little to judge by."""
    rows = [row for batch in batches if batch.tokens is not None for row in batch.tokens]
    length = min(LENGTH, len(rows[len(rows) // 2]))
    rows = [row[:length] for row in rows if len(row) >= length]
    rows = rows[:: max(1, len(rows) * length // TOKENS)][: TOKENS // length]
    return Batch.of_tokens(torch.stack(rows)) if len(rows) * (length - 1) >= LENGTH - 1 else None


def _sensitivities(
    replay: Replay, batch: Batch, recipe: Recipe, store: HiddenStates
) -> dict[str, float]:
    blocks = replay.structure.blocks
    measured: dict[str, float] = {}

    def copy(depth: int) -> nn.Module:
        return float_copy(replay.model.get_submodule(blocks[depth].name), replay.device)

    with tqdm(total=3 * len(blocks), desc="Weighing sites", delay=2) as progress:
        for depth in range(len(blocks)):
            store.put(depth + 1, 0, replay.block(depth, copy(depth), batch, store.get(depth, 0)))
            progress.update()
        gradient = _loss_gradient(replay, batch, store.get(len(blocks), 0), recipe)
        for depth in reversed(range(len(blocks))):
            store.drop(depth + 1)
            gradient, own = _backward(
                replay, depth, copy(depth), batch, store.get(depth, 0), gradient
            )
            measured |= own
            progress.update(2)
    return measured


def _loss_gradient(replay: Replay, batch: Batch, hidden: Any, recipe: Recipe) -> Tensor:
    """With labels drawn from the model itself, the gradient's square estimates the KL."""
    if any(p.is_inference() and not p.is_meta for p in replay.model.parameters()):
        replay = Replay(copy_tree(replay.model, _differentiable), replay.structure, replay.device)
    assert replay.structure.head is not None
    weight = stored(replay.model.get_submodule(replay.structure.head), "weight")
    generator, slopes = seeded(recipe, "labels"), []
    with torch.enable_grad():
        final = replay.head_input(batch, hidden.requires_grad_())
    for rows in final.detach().flatten(0, -2).split(128):
        p = float_linear(rows, weight).softmax(-1).nan_to_num_(1.0)
        labels = torch.multinomial(p.cpu(), 1, generator=generator)[:, 0]
        p[torch.arange(len(p)), labels] -= 1
        pairs = zip(p.split(4096, 1), weight.split(4096), strict=True)
        slopes.append(sum(part @ w.to(part) for part, w in pairs))
    return torch.autograd.grad(final, hidden, torch.cat(slopes).view_as(final))[0]  # type: ignore[arg-type]


def _differentiable(module: nn.Module, name: str) -> Tensor:
    """Autograd refuses the final norm's gain if it was made in inference mode."""
    tensor = getattr(module, name)
    return tensor.clone() if tensor.dim() < 2 else tensor


def _backward(
    replay: Replay,
    depth: int,
    copy: nn.Module,
    batch: Batch,
    hidden: Tensor | None,
    gradient: Tensor,
) -> tuple[Tensor, dict[str, float]]:
    """The gradient at the block's input, and its sites' sensitivities."""
    block = replay.structure.blocks[depth]
    sites = [site for site in block.sites if not site.routed]
    inputs: dict[str, Tensor] = {}
    taps: dict[str, Tensor] = {}  # a zero added to a site's input, so the residual is not counted

    def tap(site: Site, _module: nn.Module, args: Any, kwargs: Any) -> Any:
        x = inputs[site.name] = first_argument(args, kwargs)
        if site.name not in taps:
            taps[site.name] = torch.zeros_like(x, requires_grad=True)
        return ((x + taps[site.name], *args[1:]), kwargs) if args else None

    for site in sites:
        for name in site.linears if site.source in site.linears else [site.source]:
            module = copy.get_submodule(block.local(name))
            module.register_forward_pre_hook(partial(tap, site), with_kwargs=True)
    start = [] if hidden is None else [hidden.requires_grad_()]
    with torch.enable_grad():
        output = replay.block(depth, copy, batch, hidden)
    slopes = torch.autograd.grad(output, [*taps.values(), *start], gradient, materialize_grads=True)
    measured = {}
    for name, slope in zip(taps, slopes, strict=False):
        x, g = (_after_first_token(t.detach(), gradient.shape[:2]) for t in (inputs[name], slope))
        measured[name] = sensitivity(x.nan_to_num(0, 0, 0), g.nan_to_num(0, 0, 0))
    return slopes[-1], measured


def _after_first_token(x: Tensor, sequences: torch.Size) -> Tensor:
    rows = x.reshape(-1, x.shape[-1])
    return (
        rows.view(*sequences, -1)[:, 1:].flatten(0, 1) if len(rows) == sequences.numel() else rows
    )
