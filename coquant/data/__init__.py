"""Reads a user's files and data sets, or samples a model's own text, into batches of tokens."""
