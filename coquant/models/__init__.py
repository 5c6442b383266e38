"""What coquant needs to know about models, and the hooks it puts into transformers."""
