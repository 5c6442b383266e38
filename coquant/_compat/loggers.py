"""Warnings of other libraries that tell our users nothing."""

# By logger, the openings of warnings about how we call a library, which no option turns off.
IDLE_WARNINGS = {
    "accelerate.big_modeling": ("Some parameters are on the meta device",),
    "lm_eval.models.huggingface": (
        "`pretrained` model kwarg is not of type",
        "Passed an already-initialized model",
    ),
    "transformers.quantizers.quantizer_gguf": (
        "Loading a GGUF checkpoint with its weights packed",
    ),
    "torch.onnx._internal.exporter._registration": ("torchvision is not installed",),
}
