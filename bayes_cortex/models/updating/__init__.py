"""Exact Bayes and its rivals over a finite world (Kawakami 2025, section 5)."""
