"""Packed experts behind vLLM's router.

An expert's transforms span its whole width, so each process takes whole experts. vLLM's all-reduce
adds up the processes' results, as it does for its own experts.
"""

import torch
from torch import Tensor
from vllm.forward_context import get_forward_context
from vllm.model_executor.layers.fused_moe import FusedMoEMethodBase, RoutedExperts

from coquant.models.experts import Experts
from coquant.serving.vllm.linear import share


class ExpertsMethod(FusedMoEMethodBase):
    experts: Experts  # the library's module, which holds only this process's weights

    @property
    def own(self) -> slice:
        split = self.moe.moe_parallel_config  # by tensor or by expert; the other has one process
        rank = max(split.tp_rank, split.ep_rank)
        return share(self.moe.num_experts, rank, split.tp_size * split.ep_size)

    def create_weights(self, layer: RoutedExperts, **sizes: object) -> None:
        if layer.apply_router_weight_on_input:
            raise ValueError(
                f"{layer.layer_name} weighs its experts' inputs, which coquant's vLLM plugin "
                "does not serve. Use `coquant serve`."
            )

    def get_fused_moe_quant_config(self, layer: RoutedExperts) -> None:
        return None

    def apply(
        self,
        layer: RoutedExperts,
        x: Tensor,
        topk_weights: Tensor,
        topk_ids: Tensor,
        **shared: object,  # experts that serve every token, which vLLM runs itself
    ) -> Tensor:
        return _mix(x, topk_ids, topk_weights, layer.layer_name)


@torch.library.custom_op("coquant_vllm::mix_experts", mutates_args=())
def _mix(x: Tensor, ids: Tensor, weights: Tensor, layer_name: str) -> Tensor:
    """An operator, since vLLM's compiler cannot follow a loop over the chosen experts."""
    method = get_forward_context().no_compile_layers[layer_name].routed_experts.quant_method
    tokens, slots = torch.where((ids >= method.own.start) & (ids < method.own.stop))
    results = method.experts(x[tokens], ids[tokens, slots, None], weights[tokens, slots, None])
    return torch.zeros_like(x).index_add_(0, tokens, results)


@_mix.register_fake
def _(x: Tensor, ids: Tensor, weights: Tensor, layer_name: str) -> Tensor:
    return torch.empty_like(x)
