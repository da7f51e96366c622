"""The exceptions that the command line shows without a traceback."""

import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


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


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an exception in a user's code into one line that says where it happened."""
    try:
        yield
    except MapiError:
        raise
    except (Exception, SystemExit) as error:  # `sys.exit()` would end a run as if it had succeeded
        ours = (str(Path(__file__).parent), "<")
        frames = traceback.extract_tb(error.__traceback__)[1:]
        theirs = [it for it in frames if not it.filename.startswith(ours) and "site-packages" not in it.filename]
        place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
        raise MapiError(f"{what} raised {describe(error)}{place}") from error


class Stopped(KeyboardInterrupt):
    """A signal ended a run. The message is the command that resumes it."""

    def __init__(self, command: str, signal_number: int) -> None:
        super().__init__(command)
        self.signal_number = signal_number
