"""The file: a ZIP archive of `model.json` and of arrays in NumPy's format."""

import errno
import io
import json
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError, PluginError
from dar.results.storage.values import Json

# A change to what is written needs a new version, and a migration from each earlier one.
VERSION = 2
_FORMAT = "dar model"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    MemoryError,
    RuntimeError,
    ArithmeticError,
)


def write_archive(path: str | os.PathLike[str], content: Json, arrays: list[Floats]) -> None:
    """Until the new file is complete, any old one stays as it was."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"path must be a file in a folder that exists, not {os.fspath(path)!r}.")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    # Renaming over a file would ignore its protection.
    if mode is not None and not (mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is write-protected", os.fspath(path))
    header = {"format": _FORMAT, "version": VERSION, "arrays": len(arrays), "content": content}
    unfinished = target.with_name(f".{secrets.token_hex(8)}.part")
    # The new file may belong to another group, so until it is complete it is its owner's alone.
    opener = partial(os.open, mode=0o666 if mode is None else mode & 0o600)
    try:
        with open(unfinished, "xb", opener=opener) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("model.json", json.dumps(header, allow_nan=False))
                for place, array in enumerate(arrays):
                    with archive.open(f"{place}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            unfinished.chmod(_inherited_mode(unfinished, target, mode))
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def _inherited_mode(new: Path, old: Path, mode: int) -> int:
    """The old file's, less its group's rights if the new file cannot join that group."""
    if new.stat().st_gid != (group := old.stat().st_gid):
        try:
            os.chown(new, -1, group)
        except PermissionError:
            return mode & ~0o070
    return mode


def read_archive(path: str | os.PathLike[str]) -> tuple[int, Json, list[Floats]]:
    """The format's version, the content and the arrays."""
    source = Path(path).expanduser()
    with source.open("rb") as file, naming_damage(path), zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read("model.json"))
        if header["format"] != _FORMAT or not header["version"] >= 1:
            raise ValueError("it is of another format")
        if header["version"] > VERSION:
            raise InputError(
                f"{os.fspath(path)!r} has the newer format {header['version']}, and this dar reads "
                f"up to {VERSION}. Upgrade dar."
            )
        members = (io.BytesIO(archive.read(f"{place}.npy")) for place in range(header["arrays"]))
        arrays = [np.load(member, allow_pickle=False) for member in members]
        return header["version"], header["content"], arrays


@contextmanager
def naming_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (InputError, PluginError):
        raise
    except (*_DAMAGE, OSError) as error:
        raise InputError(
            f"{os.fspath(path)!r} is damaged, or is no file that Fit.save wrote "
            f"({type(error).__name__}: {error}). Restore it, or fit and save again."
        ) from None
