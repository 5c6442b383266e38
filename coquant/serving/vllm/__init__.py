"""The vLLM plugin. vLLM calls `register` in each of its processes, by way of an entry point."""


def register() -> None:
    from vllm.model_executor.layers.quantization import register_quantization_config
    from vllm.model_executor.model_loader import register_model_loader

    from coquant.checkpoint.layout import METHOD
    from coquant.serving.vllm.config import CoquantConfig
    from coquant.serving.vllm.loader import Loader

    register_quantization_config(METHOD)(CoquantConfig)
    # A quantization method has no way to ask for a loader. Ours passes other models on unchanged.
    register_model_loader("auto")(Loader)
