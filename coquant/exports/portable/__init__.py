"""Writes core ATen, ONNX and ExecuTorch programs, which run without coquant."""
