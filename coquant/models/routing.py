"""On a GPU, a few tokens run all their experts at once. This says when, and keeps the tables of
addresses that `kernels/triton/experts.py` needs for it."""

import weakref
from typing import TYPE_CHECKING

from torch import nn

from coquant._compat.pytorch import GLOBAL_HOOKS, dict_version, hooks_of
from coquant.kernels.operators import gpu_kernels
from coquant.tensor import SubspaceQuantizedTensor

if TYPE_CHECKING:
    from coquant.kernels.triton.experts import Table

# Each token reads its experts' weights for itself. More tokens are better off sharing them.
MOST_TOKENS = 32
_TABLES: weakref.WeakKeyDictionary[nn.ModuleList, tuple[list[int], "Table | None"]]
_TABLES = weakref.WeakKeyDictionary()


def table_of(linears: nn.ModuleList) -> "Table | None":
    """None unless they are packed, on a GPU, and calling each would do no more than multiply."""
    first = getattr(linears[0], "weight", None)
    if first is None or gpu_kernels(first.device) is None:
        return None
    if any(GLOBAL_HOOKS) or not all(map(_is_bare, linears)):
        return None
    weights: list[SubspaceQuantizedTensor] = [linear.weight for linear in linears]  # type: ignore[misc]
    versions = [dict_version(vars(weight)) for weight in weights]
    if linears not in _TABLES or _TABLES[linears][0] != versions:
        from coquant.kernels.triton.experts import Table

        _TABLES[linears] = versions, Table.of([weight._packed for weight in weights])
    return _TABLES[linears][1]


def _is_bare(linear: nn.Module) -> bool:
    return (
        type(linear) is nn.Linear
        and isinstance(linear.weight, SubspaceQuantizedTensor)
        and linear.bias is None
        and not (hooks_of(linear) or "forward" in vars(linear))
    )
