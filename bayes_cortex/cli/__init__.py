"""The `bayes-cortex` command."""

from bayes_cortex.cli._app import main

__all__ = ["main"]
