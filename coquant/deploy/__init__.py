"""Quantized models through `torch.compile` and `torch.export`."""
