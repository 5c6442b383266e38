"""Saves and opens quantized models. docs/checkpoints.md defines the format."""
