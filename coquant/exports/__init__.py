"""Quantized models through `torch.export`, and on to other runtimes."""
