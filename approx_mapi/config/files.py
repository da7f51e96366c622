"""Read text files in common encodings and compression formats, and write files atomically."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from approx_mapi.errors import MapiError

MAX_TEXT_BYTES = 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], IO[bytes] | io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_NOT_TEXT = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or a zip archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"PAR1|ARROW1": "a Parquet or Arrow table",
    rb"\x89HDF|MATLAB 5": "an HDF5 or MATLAB file",
    rb"(RD[XA][23]\n)?X\n\0\0": "an R data file",
    rb"\{\\rtf|%PDF": "a formatted document",
}


@contextmanager
def reporting(action: str, path: Path | str) -> Iterator[None]:
    """Turn an OSError into a one-line MapiError."""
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


def read_text(path: Path, legacy: bool = False) -> str:
    """Read UTF-8, -16 or -32 text, compressed or not, and normalise its newlines and non-breaking spaces.

    A line that is not valid UTF-8 is decoded as Windows-1252. As that is a guess, it is accepted only where the invalid
    bytes are in a comment, or anywhere with `legacy`.
    """
    data = _uncompressed(path, read_bytes(path, MAX_TEXT_BYTES))
    for signature, kind in _NOT_TEXT.items():
        if re.match(signature, data):
            raise MapiError(f"{path} is {kind}, which is not read; save what it holds as plain text")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            line = data[: error.start].count(b"\n") + 1
            raise MapiError(f"{path}, line {line}: this is not {encoding.upper()} text; save it as UTF-8") from None
        text = "\n".join(_decode_line(line, legacy, f"{path}, line {n}") for n, line in enumerate(data.splitlines(), 1))
    text = text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```\w* *$", "", text)  # drops code fences that were copied from Markdown


def _uncompressed(path: Path, data: bytes) -> bytes:
    for signature, opener in _COMPRESSED.items():
        if re.match(signature, data):
            try:
                with opener(io.BytesIO(data)) as file:
                    data = file.read(MAX_TEXT_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise MapiError(f"{path} is compressed, and is damaged or cut short") from None
    if len(data) > MAX_TEXT_BYTES:
        raise MapiError(f"{path} unpacks to more than the limit of {MAX_TEXT_BYTES:,} bytes")
    return data


def _decode_line(line: bytes, legacy: bool, where: str) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError as error:
        if not (legacy or re.match(rb"""([^'"]*\s)?#""", line[: error.start])):
            raise MapiError(f"{where}: this is not UTF-8 text; save it as UTF-8") from None
    # Bytes that the code page lacks are escaped, so that different names stay different.
    return line.decode("cp1252", "backslashreplace")


def write_atomically(path: Path, data: bytes) -> None:
    """Write `data` so that, after a crash or a full disk, `path` holds either all of it or its previous content."""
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
