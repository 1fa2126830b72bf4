"""Simulation studies and timings. Run each from the project root: python -m benchmarks.NAME."""
