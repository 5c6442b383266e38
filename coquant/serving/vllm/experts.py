"""Packed experts behind vLLM's router.

An expert's transforms span its whole width, so each process takes whole experts. vLLM's all-reduce
adds up the processes' results, as it does for its own experts.
"""

import torch
from torch import Tensor
from vllm.config import CompilationConfig, CUDAGraphMode
from vllm.forward_context import get_forward_context
from vllm.model_executor.layers.fused_moe import FusedMoEMethodBase, RoutedExperts

from coquant.models.experts import Experts
from coquant.serving.vllm.linear import share


class ExpertsMethod(FusedMoEMethodBase):
    experts: Experts  # the library's module, which holds only this process's weights
    captured_tokens: int

    @property
    def local(self) -> slice:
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
        return _mix(x, topk_ids, topk_weights, layer.layer_name, self.captured_tokens)


def captured_tokens(config: CompilationConfig) -> int:
    """The most tokens in a step that vLLM captures in a CUDA graph."""
    if config.cudagraph_mode == CUDAGraphMode.NONE:
        return 0
    return max(config.cudagraph_capture_sizes, default=0)


@torch.library.custom_op("coquant_vllm::mix_experts", mutates_args=())
def _mix(
    x: Tensor, ids: Tensor, weights: Tensor, layer_name: str, captured: int | None = None
) -> Tensor:
    """An operator, since vLLM's compiler cannot follow a loop over the chosen experts.

    Only a step of more than `captured` tokens may read the routing on the host. The size decides,
    so that the run before a capture takes the same path, and tunes the same kernels.
    """
    method = get_forward_context().no_compile_layers[layer_name].routed_experts.quant_method
    experts, local = method.experts, method.local
    is_local = (ids >= local.start) & (ids < local.stop)
    if captured is not None and len(x) > captured:
        tokens, slots = torch.where(is_local)
        results = experts(x[tokens], ids[tokens, slots, None], weights[tokens, slots, None])
        return torch.zeros_like(x).index_add_(0, tokens, results)
    if local.start < local.stop and (tables := experts.tables()):
        rows = x[:, None].expand(-1, ids.shape[1], -1).flatten(0, 1)
        results = experts._expert(ids.where(is_local, -1).flatten(), rows, tables)
        return _weighted(results.unflatten(0, ids.shape), weights * is_local).sum(1).to(x.dtype)
    output = torch.zeros_like(x)
    for expert in range(local.start, local.stop):  # with no table, every expert runs on every token
        output += _weighted(experts._expert(expert, x), (weights * (ids == expert)).sum(1))
    return output


def _weighted(results: Tensor, weights: Tensor) -> Tensor:
    """An expert that was not chosen adds nothing, even if its result has overflowed."""
    weights = weights[..., None]
    return torch.where(weights != 0, results * weights, 0)


@_mix.register_fake
def _(x: Tensor, *_: object) -> Tensor:
    return torch.empty_like(x)
