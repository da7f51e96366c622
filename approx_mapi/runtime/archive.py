"""Versioned files of tensors and plain data. Reading one never runs code."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from approx_mapi.config.files import read_bytes, write_atomically
from approx_mapi.errors import MapiError

MAX_BYTES = 2**31
_ZIP_SIGNATURE = b"PK\x03\x04"


def write_archive(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"approx_mapi": kind, "format": version, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def tensors_of(state: Any) -> dict[str, torch.Tensor]:
    """Return the tensor fields of `state`, on the CPU. Other objects are left out, as loading them would run code."""
    return {name: field.cpu() for name, field in state._asdict().items() if isinstance(field, torch.Tensor)}


def read_archive(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Return what `write_archive` wrote, or raise a MapiError that says what is wrong with the file."""
    data = read_bytes(path, MAX_BYTES)
    foreign = f"{path} is foreign: it is not an approx-mapi {kind}"
    if not data:
        raise MapiError(f"{path} is empty")
    if not _ZIP_SIGNATURE.startswith(data[:4]):
        raise MapiError(foreign)
    _require_intact(path, data)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise MapiError(f"{foreign}, and it holds objects that are not safe to load") from None
    except Exception:  # a zip file can fail torch's reader in any number of ways
        raise MapiError(f"{foreign}, or it is damaged") from None
    if not isinstance(content, dict) or str(content.get("approx_mapi")) != kind:
        raise MapiError(foreign)
    version = content.get("format")
    if not isinstance(version, int) or version < 1:
        raise MapiError(f"{path} is damaged: it has no format version")
    if version > newest:
        raise MapiError(f"{path} has the newer format {version}; this release reads up to {newest}, so upgrade")
    return content


def _require_intact(path: Path, data: bytes) -> None:
    """Verify the zip file's size and checksums. torch.load skips checksums, and would load corrupted weights."""
    if b"PK\x05\x06" not in data[-1024:-18]:
        raise MapiError(f"{path} is cut short (truncated): its end is missing")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            # torch reads a member that is marked as a folder as uninitialised memory.
            marked = any(member.external_attr & 0x10 and member.file_size for member in archive.infolist())
            intact = size > MAX_BYTES or (not marked and archive.testzip() is None)
    except Exception:  # zipfile raises many types of exception on a damaged file
        size, intact = 0, False
    if size > MAX_BYTES:
        raise MapiError(f"{path} unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}")
    if not intact:
        raise MapiError(f"{path} is damaged: its contents do not match their checksums")
