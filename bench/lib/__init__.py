"""What the benchmarks share: timing, tables and models."""
