"""Runs one float block at a time, and gathers the moments of what its linears read."""
