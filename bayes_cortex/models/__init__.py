"""The model families. Each depends on `core` alone."""
