"""The one exception that the command line shows without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class MapiError(ValueError):
    """Bad input, or a run that cannot go on. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[str]) -> MapiError:
    """The error for a name that is not among `known`, with the likeliest correction."""
    options = list(known)
    close = get_close_matches(str(name), options, n=1, cutoff=0.7)
    hint = f"did you mean '{close[0]}'?" if close else f"choose from: {', '.join(options) or 'nothing'}"
    return MapiError(f"unknown {kind} '{name}'; {hint}")


def describe(error: BaseException) -> str:
    """Someone else's exception on one line."""
    first_line = (str(error).strip().splitlines() or [""])[0]
    return f"{type(error).__name__}: {first_line}"
