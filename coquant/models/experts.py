"""Mixtures of experts keep all their weights in three-dimensional tensors. Here each expert's
become ordinary linears, which the rest of the library already serves."""

from typing import Any

import torch
from torch import Tensor, nn

from coquant.models.offload import stored


def is_fused_experts(module: Any) -> bool:
    """Experts in transformers' standard layout: gate then up, no biases."""
    unusual = ("has_bias", "is_transposed", "has_post_expert_norm")
    return (
        getattr(getattr(module, "gate_up_proj", None), "ndim", 0) == 3
        and getattr(module, "is_concatenated", False)
        and getattr(getattr(module, "_apply_gate", None), "__name__", "") == "_default_apply_gate"
        and not any(getattr(module, flag, False) for flag in unusual)
    )


class Experts(nn.Module):
    def __init__(self, fused: Any, *, empty: bool = False) -> None:
        """The linears view `fused`'s weights or, if `empty`, are on the meta device."""
        super().__init__()
        self.act_fn = fused.act_fn
        self.gate_up_proj, self.down_proj = (
            _linears(getattr(fused, name).to("meta") if empty else stored(fused, name))
            for name in ("gate_up_proj", "down_proj")
        )

    def forward(self, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        """`[tokens, hidden]`, with each token's experts and their weights `[tokens, k]`."""
        output = torch.zeros_like(hidden_states)
        tracing = torch.compiler.is_compiling()  # a graph has to hold every expert
        for expert in range(len(self.down_proj)) if tracing else top_k_index.unique().tolist():
            tokens, slots = torch.where(top_k_index == expert)
            gate, up = self.gate_up_proj[expert](hidden_states[tokens]).chunk(2, -1)
            result = self.down_proj[expert](self.act_fn(gate) * up)
            weighted = result * top_k_weights[tokens, slots, None]
            output = output.index_add(0, tokens, weighted.to(output.dtype))
        return output


def _linears(weights: Tensor) -> nn.ModuleList:
    linears = nn.ModuleList()
    for weight in weights:
        linears.append(nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta"))
        linears[-1].weight = nn.Parameter(weight, requires_grad=False)
    return linears
