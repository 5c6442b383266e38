"""Talking to a model and serving it: a conversation, an OpenAI server, and a vLLM plugin."""
