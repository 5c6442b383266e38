"""Measurements of accuracy, speed and scale. docs/results.md has their commands."""
