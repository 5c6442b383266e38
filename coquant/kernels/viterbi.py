"""Finds the path through the trellis of formats/trellis.py that is nearest to some targets."""

import torch
from torch import Tensor

from coquant.formats.trellis import BRANCH_DELAYS, MEMORY, MIRROR_DELAYS
from coquant.kernels.cpu.build import backend

_STATES = 2**MEMORY


def viterbi(targets: Tensor, states: Tensor, levels: Tensor, kept: int) -> tuple[Tensor, Tensor]:
    """Searches float32 `targets` `[length, outputs]`, each output from its own state: an int32 of
    its last path bits, the newest lowest. `levels` is `[4, choices]`, by subset.

    Gives the path's first `kept` steps, as int32 indices `[kept, outputs]` into the flattened
    levels, and the states after them. The other steps only show where it is good to end.
    """
    if targets.device.type == "cpu" and backend() != "reference":
        return torch.ops.coquant_cpu.viterbi.default(targets, states, levels, kept)
    return reference_viterbi(targets, states, levels, kept)


def reference_viterbi(
    targets: Tensor, states: Tensor, levels: Tensor, kept: int
) -> tuple[Tensor, Tensor]:
    """The same in PyTorch, for any device."""
    windows = torch.arange(2 * _STATES, device=targets.device)  # a state, below the bit it dropped
    subsets = 2 * _parity(windows, MIRROR_DELAYS) + _parity(windows, BRANCH_DELAYS)
    costs, nearest = (targets[:, None, None] - levels[:, :, None]).square().min(2)
    totals = torch.where(windows[:_STATES, None] == states, 0.0, torch.inf).to(targets.dtype)
    dropped = []
    for cost in costs:
        ways = cost[subsets].view(_STATES, 2, -1) + totals[:, None]
        totals, oldest = ways.view(2, _STATES, -1).min(0)
        dropped.append(oldest)
    state, path = totals.argmin(0, keepdim=True), []
    for oldest in reversed(dropped):
        path.append(state.add(oldest.gather(0, state), alpha=_STATES))
        state = path[-1] >> 1
    taken = torch.cat(path[::-1][:kept])
    subset = subsets[taken]
    picks = subset * levels.shape[1] + nearest[:kept].gather(1, subset[:, None])[:, 0]
    return picks.int(), (taken[-1] % _STATES).int()


def _parity(windows: Tensor, delays: tuple[int, ...]) -> Tensor:
    return torch.stack([windows >> delay for delay in delays]).sum(0) & 1
