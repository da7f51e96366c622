"""Read files as people really save them, and write files that are whole or absent."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from approx_mapi.errors import MapiError

MAX_TEXT_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reporting(action: str, path: Path) -> Iterator[None]:
    """Turn the operating system's refusal into a one-line error."""
    try:
        yield
    except OSError as error:
        raise MapiError(f"cannot {action} {path}: {error.strerror or error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    with reporting("read", path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise MapiError(f"cannot read {path}: it is not a regular file")
        if status.st_size > limit:
            raise MapiError(f"{path} has {status.st_size:,} bytes; the limit is {limit:,}")
        return path.read_bytes()


def read_text(path: Path) -> str:
    """UTF-8, -16 or -32 text, with plain newlines and spaces."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise MapiError(f"{path}, line {line}: this is not {encoding.upper()} text; save it as UTF-8") from None
    text = text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash or a full disk, `path` holds either all of `data` or what it held before."""
    partial = path.with_name(f".{path.name}.partial")
    with reporting("write", path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()
