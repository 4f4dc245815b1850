"""Saved files, their format, and safe writing."""
