"""Talking to a model and serving it: a conversation, transformers' server, and a vLLM plugin."""
