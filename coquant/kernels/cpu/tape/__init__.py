"""The native half of a tape. `coquant.runtime.tape` is the other."""
