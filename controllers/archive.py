"""A tree of plain values and arrays, as one checked .npz file. Nothing is pickled."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT, VERSION = "transys", 1
MAX_BYTES = 2**32

Location = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: Location) -> Iterator[IO[bytes]]:
    """A new file that takes the place of ``path`` only once it is whole and on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to hold {target.name}")
    temporary = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def digest(arrays: dict[str, Any]) -> bytes:
    """SHA-256 over each member's name, type, shape and bytes, in the order of the names."""
    hasher = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        hasher.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        hasher.update(np.ascontiguousarray(array).data)
    return hasher.digest()


def write(path: Location, tree: dict[str, Any]) -> None:
    """Store a tree of dicts, lists, arrays and JSON's values."""
    arrays: dict[str, Any] = {}

    def plain(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {"$array": name}
        if isinstance(value, dict):
            return {key: plain(item, f"{name}.{key}".lstrip(".")) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, f"{name}.{key}") for key, item in enumerate(value)]
        return value

    header = json.dumps(plain({"format": FORMAT, "version": VERSION} | tree, ""), allow_nan=False)
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    _require_room(sum(array.nbytes + 256 for array in arrays.values()), path)
    with replacing(path) as file:
        np.savez_compressed(file, **arrays, digest=np.frombuffer(digest(arrays), np.uint8))


def _require_room(size: int, path: Location) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} unpacks to {size:,} bytes, past the limit of {MAX_BYTES:,}")


def altered(path: Location, reason: object) -> ValueError:
    """The error for a file that is not as it was written."""
    return ValueError(f"{path} has been altered or damaged: {reason}")


def read(path: Location) -> dict[str, Any]:
    """The tree in a file. ``ValueError`` says if it is cut, foreign, newer or altered."""
    foreign = ValueError(f"{path} is a foreign file: it was not saved by transys")
    with open(path, "rb") as file:
        start = file.read(4)
        try:
            archive = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
            if not b"PK\x03\x04".startswith(start):
                raise foreign from None
            file.seek(max(os.fstat(file.fileno()).st_size - 22, 0))
            if file.read(4) == b"PK\x05\x06":
                raise altered(path, error) from None
            raise ValueError(f"{path} is cut short: its end is missing") from None
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if "header" not in names:
            raise altered(path, "it has no header") if "digest" in names else foreign
        _require_room(sum(member.file_size for member in archive.infolist()), path)
        try:
            header = json.loads(_member(archive, "header", path).tobytes())
            marker, version = header["format"], header["version"]
        except (ValueError, TypeError, KeyError) as error:
            raise altered(path, error) if "digest" in names else foreign from None
        if marker != FORMAT:
            raise foreign
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, which is newer than this release's "
                f"{VERSION}; upgrade transys"
            )
        arrays = {name: _member(archive, name, path) for name in names}
    stored = arrays.pop("digest", np.zeros(0)).tobytes()
    if stored != digest(arrays) or version != VERSION:
        raise altered(path, "its contents do not match its checksum")

    def resolved(item: dict[str, Any]) -> Any:
        return arrays[item["$array"]] if "$array" in item else item

    try:
        return json.loads(arrays["header"].tobytes(), object_hook=resolved)
    except (KeyError, TypeError) as error:
        raise altered(path, f"it lacks the array {error}") from None


def _member(archive: zipfile.ZipFile, name: str, path: Location) -> Any:
    """One array. Its stated shape is held against its size, before it is allocated."""
    try:
        with archive.open(name + ".npy") as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            left = archive.getinfo(name + ".npy").file_size - member.tell()
            if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != left:
                raise ValueError("it is not a plain array of numbers")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy report damage in many ways
        raise altered(path, f"{name} cannot be read ({error})") from None
