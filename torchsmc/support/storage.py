"""Files that are never half-written, and versioned archives that load without running code."""

import contextlib
import errno
import io
import os
import pickle
import secrets
import time
import zipfile
from pathlib import Path
from typing import Any

import torch

PathLike = str | os.PathLike[str]
_PAUSES = (0.01, 0.05, 0.2, 0.75)  # seconds between attempts; a virus scanner or a reader lets go within about one
_LASTING = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EROFS, errno.ENAMETOOLONG)  # no wait mends these


def write(path: PathLike, data: bytes | memoryview, *, mode: int = 0o666, patient: bool = True) -> None:
    """Put `data` in the place of `path`, whole or not at all. A `patient` write outlasts a passing refusal."""
    pauses = list(_PAUSES) if patient else []
    while True:
        try:
            return _replace(Path(path), data, mode)
        except OSError as error:
            if error.errno in _LASTING or not pauses:
                message = f"Could not write {path} ({error.strerror or error}). Any earlier file there is intact."
                raise OSError(error.errno, message) from error
        time.sleep(pauses.pop(0))


def _replace(path: Path, data: bytes | memoryview, mode: int) -> None:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def save(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Store tensors and plain Python values under a format name and version."""
    buffer = io.BytesIO()  # torch would report a full disk as an obscure RuntimeError
    torch.save({"format": kind, "version": version, "content": content}, buffer)
    write(path, buffer.getbuffer())


def load(path: PathLike, kind: str, newest: int) -> tuple[int, dict[str, Any]]:
    """The version and content of a file written by `save`, on the CPU."""
    data = io.BytesIO(Path(path).read_bytes())
    try:
        if (member := zipfile.ZipFile(data).testzip()) is not None:
            raise zipfile.BadZipFile(f"bad checksum in {member}")
        data.seek(0)
        stored = torch.load(data, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError, OSError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a {kind}. Restore a copy, or start again.") from error
    found = stored.get("format") if isinstance(stored, dict) else None
    if found != kind:
        raise ValueError(f"{path} holds a {found or 'different kind of object'}, not a {kind}.")
    if stored["version"] > newest:
        raise ValueError(f"{path} is a {kind} of version {stored['version']}. Upgrade torchsmc to open it.")
    return stored["version"], stored["content"]
