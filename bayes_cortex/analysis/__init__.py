"""Comparisons, audits, predictive checks, recovery and conformance."""
