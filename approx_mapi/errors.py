"""The exceptions that the command line shows without a traceback."""

import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class MapiError(ValueError):
    """An error for bad input, or for a run that cannot continue. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[str]) -> MapiError:
    """Return the error for a name that is not in `known`. It suggests the closest match, or else lists them all."""
    options = list(known)
    close = get_close_matches(str(name), options, n=1, cutoff=0.7)
    hint = f"did you mean '{close[0]}'?" if close else f"choose from: {', '.join(options) or 'nothing'}"
    return MapiError(f"unknown {kind} '{name}'; {hint}")


def describe(error: BaseException) -> str:
    """Return the exception's type and the first line of its message."""
    first_line = (str(error).strip().splitlines() or [""])[0]
    return f"{type(error).__name__}: {first_line}"


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Re-raise an exception from user code as a one-line `MapiError` that names `what`, the file and the line."""
    try:
        yield
    except MapiError:
        raise
    except (Exception, SystemExit) as error:  # `sys.exit()` would end a run as if it had succeeded
        internal_prefixes = (str(Path(__file__).parent), "<")
        frames = traceback.extract_tb(error.__traceback__)[1:]
        user_frames = [
            frame
            for frame in frames
            if not frame.filename.startswith(internal_prefixes) and "site-packages" not in frame.filename
        ]
        place = f" ({Path(user_frames[-1].filename).name}, line {user_frames[-1].lineno})" if user_frames else ""
        raise MapiError(f"{what} raised {describe(error)}{place}") from error


class Stopped(KeyboardInterrupt):
    """Raised when a signal ends a run. The message is the command that resumes the run."""

    def __init__(self, command: str, signal_number: int) -> None:
        super().__init__(command)
        self.signal_number = signal_number
