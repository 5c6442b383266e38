"""Installs packed tensors in the modules of a model, and counts them."""
