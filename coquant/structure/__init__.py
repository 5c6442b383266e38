"""Finds the blocks, sites and attention layers of a model by watching it run."""
