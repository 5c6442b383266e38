"""Writes GGUF files for an unchanged llama.cpp: its types, with our budget and our rounding."""
