"""The native half of a plan. `coquant.runtime.replay` is the other."""
