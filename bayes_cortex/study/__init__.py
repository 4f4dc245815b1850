"""Trials, how they become evidence, and the likelihood of their responses."""
