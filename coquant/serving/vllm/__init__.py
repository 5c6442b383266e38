"""The vLLM plugin. vLLM calls `register` in each of its processes, by way of an entry point."""

import warnings


def register() -> None:
    try:
        from vllm.model_executor.layers.quantization import register_quantization_config
        from vllm.model_executor.model_loader import register_model_loader

        from coquant.checkpoint.layout import METHOD
        from coquant.serving.vllm.config import CoquantConfig
        from coquant.serving.vllm.loader import Loader
    except ImportError as error:  # raising would stop vLLM from serving any other model too
        warnings.warn(
            f"This vLLM cannot open coquant checkpoints ({error}). Install the release that "
            "coquant's 'vllm' extra names.",
            stacklevel=2,
        )
        return
    register_quantization_config(METHOD)(CoquantConfig)
    # A quantization method has no way to ask for a loader. Ours passes other models on unchanged.
    register_model_loader("auto")(Loader)
