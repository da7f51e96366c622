"""The command line."""

from approx_mapi.cli.flags import main

__all__ = ["main"]
