"""Runs a quantized model fast: by itself, from a plan, or through `torch.compile`."""
