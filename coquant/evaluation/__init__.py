"""How much a quantized model has lost, and the page that shows where."""
