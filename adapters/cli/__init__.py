"""The `confseq` command."""

from confseq.adapters.cli._main import main

__all__ = ["main"]
