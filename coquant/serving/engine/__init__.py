"""Generates for several requests at once, on one thread. It knows nothing of HTTP."""
