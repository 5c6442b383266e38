"""The OpenAI API for one model, on FastAPI."""
