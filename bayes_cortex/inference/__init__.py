"""Trials, response models, fitting and comparison, written once for every model."""
