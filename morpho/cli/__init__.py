"""The ``morpho`` command."""

from morpho.cli.app import main

__all__ = ["main"]
