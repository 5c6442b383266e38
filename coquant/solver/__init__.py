"""Tensor mathematics: moments in, transforms and weight levels out. It knows no model."""
