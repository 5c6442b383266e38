"""The packed KV cache: its codec, its layers, and the entry from transformers' attention."""
