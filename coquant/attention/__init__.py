"""Runs attention on a packed cache, through the interfaces that transformers offers."""
