"""Files that are never half-written, and versioned archives that load without running code."""

import io
import os
import pickle
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` once it is complete, and never otherwise."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        reason = error.strerror or error
        raise OSError(error.errno, f"Could not write {path} ({reason}). Any earlier file there is intact.") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def save(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Store tensors and plain Python values under a format name and version."""
    buffer = io.BytesIO()  # torch would report a full disk as an obscure RuntimeError
    torch.save({"format": kind, "version": version, "content": content}, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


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
