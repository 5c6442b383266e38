"""Triton kernels, for CUDA tensors. They are tested in Triton's interpreter, not yet on a GPU."""
