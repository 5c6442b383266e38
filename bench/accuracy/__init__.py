"""What a quantized model loses."""
