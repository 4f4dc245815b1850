"""Benchmarks of speed, and reproductions of published results. Run `python -m benchmarks`."""
