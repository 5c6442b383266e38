"""The Triton kernels: a check for a GPU's owner, and their machine code."""
