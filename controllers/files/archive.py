"""A tree of plain values and arrays, as one checked .npz file. Nothing is pickled."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import math
import os
import re
import secrets
import stat
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT, VERSION = "transys", 1
MAX_BYTES = 2**32
# A zip file ends with a record of 22 bytes, and then a comment. Ours is a checksum: the seal.
_END_MARK, _END, _SEAL = b"PK\x05\x06", 22, 64
_SEAL_LENGTH = _SEAL.to_bytes(2, "little")  # the record's last field is the comment's length

Location = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: Location) -> Iterator[IO[bytes]]:
    """A new file that takes the place of ``path`` only once it is whole and on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to hold {target.name}")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else ValueError
        raise error(f"{target} is not a plain file, so it will not be replaced")
    temporary = target.with_name(f".{secrets.token_hex(8)}.part")
    # What replaces a file is private until it has that file's group and permissions.
    opener = functools.partial(os.open, mode=0o600 if target.exists() else 0o666)
    try:
        with open(temporary, "xb+", opener=opener) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            _copy_access(target, temporary)
        os.replace(temporary, target)
        _sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_access(source: Path, copy: Path) -> None:
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if (copy.stat().st_uid, copy.stat().st_gid) != (status.st_uid, status.st_gid):
        with contextlib.suppress(OSError):
            os.chown(copy, -1, status.st_gid)
            os.chown(copy, status.st_uid, -1)
        if copy.stat().st_gid != status.st_gid:
            mode &= ~stat.S_IRWXG  # another group must not gain the first one's rights
    copy.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Put the new name on disk too, where the system can."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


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
        file.seek(-len(_SEAL_LENGTH), os.SEEK_END)
        file.write(_SEAL_LENGTH)
        file.write(_seal(file, file.tell()))


def _require_room(size: int, path: Location) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} unpacks to {size:,} bytes, past the limit of {MAX_BYTES:,}")


def altered(path: Location, reason: object) -> ValueError:
    """The error for a file that is not as it was written."""
    return ValueError(f"{path} has been altered or damaged: {reason}")


def _seal(file: IO[bytes], length: int) -> bytes:
    """The SHA-256 of the file's first ``length`` bytes, in hexadecimal."""
    hasher = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, 2**20):
        hasher.update(file.read(min(length - start, 2**20)))
    return hasher.hexdigest().encode()


def _open(file: IO[bytes], path: Location) -> zipfile.ZipFile | None:
    """The archive, or ``None`` if the file is not one. One that was repacked has no seal."""
    start, size = file.read(4), file.seek(0, os.SEEK_END)
    file.seek(max(size - _END - _SEAL, 0))
    tail = file.read()
    _, mark, record = tail.rpartition(_END_MARK)
    sealed = (mark + record)[_END - len(_SEAL_LENGTH) : _END] == _SEAL_LENGTH
    if len(tail) == _END + _SEAL and (
        tail.startswith(_END_MARK) or re.fullmatch(b"[0-9a-f]+", tail[_END:])
    ):
        if _seal(file, size - _SEAL) != tail[_END:]:
            raise altered(path, "its bytes do not match its seal")
    elif not b"PK\x03\x04".startswith(start):
        return None
    elif (mark and sealed) or not zipfile.is_zipfile(file):
        raise ValueError(f"{path} is cut short: its end is missing")
    try:
        return zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise altered(path, error) from None


def read(path: Location) -> dict[str, Any]:
    """The tree in a file. ``ValueError`` says if it is cut, foreign, newer or altered."""
    foreign = ValueError(f"{path} is a foreign file: it was not saved by transys")
    with open(path, "rb") as file:
        archive = _open(file, path)
        if archive is None:
            raise foreign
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
