"""The OpenAI API for one model, on the parts of `transformers serve`."""
