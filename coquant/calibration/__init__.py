"""Data in, tokens and their statistics out."""
