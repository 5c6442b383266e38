"""Mixtures of experts keep all their weights in three-dimensional tensors. Here each expert's
become ordinary linears, which the rest of the library already serves."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from coquant._compat.huggingface import expert_steps
from coquant.kernels.gradient import wants_gradient
from coquant.models.offload import resident, stored
from coquant.models.routing import MOST_TOKENS, table_of

if TYPE_CHECKING:
    from coquant.kernels.triton.experts import Table

_MODULE_STATE = {*vars(nn.Module()), "forward"}


def is_fused_experts(module: nn.Module) -> bool:
    """Experts behind transformers' interface for them, or stacked as Llama 4's are."""
    has_weights = all(getattr(getattr(module, n, None), "ndim", 0) == 3 for n in _matrices(module))
    return has_weights and (hasattr(module, "is_transposed") or _is_stacked(module))


def _matrices(module: nn.Module) -> tuple[str, str]:
    return "gate_up_proj" if getattr(module, "has_gate", True) else "up_proj", "down_proj"


def _is_stacked(module: nn.Module) -> bool:
    """Given no routing, since every expert gets its own share of the rows."""
    arguments = inspect.signature(type(module).forward).parameters
    return len(arguments) == 2 and hasattr(module, "act_fn")


def split(fused: nn.Module, *, empty: bool = False) -> "Experts":
    """The linears view `fused`'s weights or, if `empty`, are on the meta device."""
    kind = StackedExperts if _is_stacked(fused) else RoutedExperts
    return kind(fused, empty).train(fused.training)


class Experts(nn.Module):
    """Keeps the fused module's settings, biases and norms under their own names, so that its own
    gate runs on this module."""

    act_fn: nn.Module
    _mix: Callable[..., Tensor]
    traced_tables: "dict[str, Table] | None" = None  # set on a copy that is about to be compiled

    def __init__(self, fused: nn.Module, empty: bool) -> None:
        super().__init__()
        settings = {k: v for k, v in vars(fused).items() if k not in _MODULE_STATE and k[0] != "_"}
        vars(self).update(settings)
        self.matrices = _matrices(fused)
        self.gate_step, self.norm_step = expert_steps(fused)
        for name, child in fused.named_children():
            self.add_module(name, child)
        for name, buffer in fused.named_buffers(recurse=False):
            self.register_buffer(name, buffer, persistent=name in fused.state_dict())
        for name, parameter in fused.named_parameters(recurse=False):
            if name in self.matrices:
                weights = parameter.to("meta") if empty else stored(fused, name)
                transposed = getattr(fused, "is_transposed", True)
                self.add_module(name, _linears(weights.mT if transposed else weights))
            else:
                self.register_parameter(name, resident(fused, name))

    # Which experts run depends on the values, so whatever records a step must take this whole.
    @torch.overrides.wrap_torch_function(lambda self, hidden_states, *_, **__: (hidden_states,))
    def forward(self, hidden_states: Tensor, *routing: Tensor, **named: Tensor) -> Tensor:
        return self._mix(hidden_states, *routing, **named)

    def linears(self, name: str) -> nn.ModuleList:
        return getattr(self, name)

    def tables(self) -> "dict[str, Table] | None":
        """By matrix, if a GPU can run all the experts in one launch."""
        tables = {name: table for name in self.matrices if (table := table_of(self.linears(name)))}
        return tables if len(tables) == len(self.matrices) else None

    def _all_at_once(self, x: Tensor, tokens: int) -> "dict[str, Table] | None":
        tables = self.traced_tables if torch.compiler.is_compiling() else self.tables()
        return tables if tables and tokens <= MOST_TOKENS and not wants_gradient(x) else None

    def _expert(
        self, expert: int | Tensor, x: Tensor, tables: "dict[str, Table] | None" = None
    ) -> Tensor:
        """One expert or, with `tables`, one for each row."""
        first, second = self.matrices
        inner = self._project(first, expert, x, tables)
        if first == "up_proj":
            inner = self.act_fn(inner)
        elif self.gate_step is not None:
            inner = self.gate_step(self, inner)
        else:
            gate, up = inner.chunk(2, -1)
            inner = self.act_fn(gate) * up
        output = self._project(second, expert, inner, tables)
        if self.norm_step is None:
            return output
        return self.norm_step(self, output, x.new_zeros(x.shape[:1], dtype=torch.long) + expert)

    def _project(
        self, name: str, expert: int | Tensor, x: Tensor, tables: "dict[str, Table] | None"
    ) -> Tensor:
        if tables and isinstance(expert, Tensor):
            output = tables[name].multiply(x, expert)
        else:
            output = self.linears(name)[int(expert)](x)
        bias = getattr(self, f"{name}_bias", None)
        return output if bias is None else output + bias[expert]


class RoutedExperts(Experts):
    def _mix(self, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        """`[tokens, hidden]`, with each token's experts and their weights `[tokens, k]`."""
        if tables := self._all_at_once(hidden_states, hidden_states.shape[0]):
            rows = hidden_states[:, None].expand(-1, top_k_index.shape[1], -1).flatten(0, 1)
            results = self._expert(top_k_index.flatten(), rows, tables)
            weighted = results.unflatten(0, top_k_index.shape) * top_k_weights[:, :, None]
            return weighted.sum(1).to(hidden_states.dtype)
        output = torch.zeros_like(hidden_states)
        count = len(self.linears("down_proj"))
        tracing = torch.compiler.is_compiling()  # a graph has to hold every expert
        if not tracing and len(hidden_states) == 1:  # finding its rows would cost more than they do
            weights = top_k_weights.split(1, 1)
            for expert, slot in sorted((e, s) for s, e in enumerate(top_k_index[0].tolist())):
                output = output + (self._expert(expert, hidden_states) * weights[slot]).to(
                    output.dtype
                )
            return output
        for expert in range(count) if tracing else top_k_index.unique().tolist():
            tokens, slots = torch.where(top_k_index == expert)
            result = self._expert(expert, hidden_states[tokens])
            weighted = result * top_k_weights[tokens, slots, None]
            output = output.index_add(0, tokens, weighted.to(output.dtype))
        return output


class StackedExperts(Experts):
    def _mix(self, hidden_states: Tensor) -> Tensor:
        """`[experts × tokens, hidden]`. A token's row is zero for the experts that it did not
        choose, and so is the result, which is therefore not computed."""
        count, outputs = len(self.linears("down_proj")), []
        share = hidden_states.shape[0] // count
        if tables := self._all_at_once(hidden_states, share):
            owners = torch.arange(count * share, device=hidden_states.device) // share
            experts = torch.where((hidden_states != 0).any(-1), owners, -1)
            return self._expert(experts, hidden_states, tables)
        for expert, rows in enumerate(hidden_states.chunk(count)):
            (tokens,) = torch.where((rows != 0).any(-1))
            output = torch.zeros_like(rows)
            if torch.compiler.is_compiling() or len(tokens):
                output = output.index_copy(0, tokens, self._expert(expert, rows[tokens]).to(rows))
            outputs.append(output)
        return torch.cat(outputs)


def _linears(weights: Any) -> nn.ModuleList:
    linears = nn.ModuleList()
    for weight in weights:
        linears.append(nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta"))
        linears[-1].weight = nn.Parameter(weight, requires_grad=False)
    return linears
