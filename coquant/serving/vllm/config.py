"""What vLLM finds under our `quant_method`."""

import torch
from torch import nn
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.layers.quantization import QuantizationConfig
from vllm.model_executor.layers.quantization.base_config import QuantizeMethodBase
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding

from coquant.checkpoint.layout import METHOD, check_version
from coquant.serving.vllm.checkpoint import block_index
from coquant.serving.vllm.experts import ExpertsMethod
from coquant.serving.vllm.placement import DeferredEmbeddingMethod, DeferredLinearMethod


class CoquantConfig(QuantizationConfig):
    def __init__(self) -> None:
        super().__init__()
        # The blocks whose experts are packed. Our loader sets it before the model is built.
        self.expert_blocks: set[int] | None = None

    @classmethod
    def from_config(cls, config: dict[str, object]) -> "CoquantConfig":
        check_version(config)
        return cls()

    @classmethod
    def get_name(cls) -> str:
        return METHOD

    @classmethod
    def get_supported_act_dtypes(cls) -> list[torch.dtype]:
        return [torch.float32, torch.bfloat16, torch.float16]

    @classmethod
    def get_min_capability(cls) -> int:
        return 80  # Triton's integer products

    @staticmethod
    def get_config_filenames() -> list[str]:
        return []

    def get_quant_method(self, layer: nn.Module, prefix: str) -> QuantizeMethodBase | None:
        if self.expert_blocks is None:
            raise ValueError("A coquant checkpoint needs the default --load-format; drop the flag.")
        if isinstance(layer, LinearBase):
            return DeferredLinearMethod()
        if isinstance(layer, VocabParallelEmbedding):
            return DeferredEmbeddingMethod()
        if isinstance(layer, RoutedExperts) and block_index(prefix) in self.expert_blocks:
            return ExpertsMethod(layer.moe_config)
        return None
