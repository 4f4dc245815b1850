"""The parts of adaptive importance sampling. `_sampling.py` puts them together."""
