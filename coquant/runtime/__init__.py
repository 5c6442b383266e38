"""Runs a quantized model fast: by itself, from a tape, or through `torch.compile`."""
