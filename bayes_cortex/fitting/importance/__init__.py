"""The parts of adaptive importance sampling. `methods/_importance.py` puts them together."""
