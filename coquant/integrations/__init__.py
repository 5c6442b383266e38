"""Where torchao's `quantize_` and transformers' `from_pretrained` enter the library."""
