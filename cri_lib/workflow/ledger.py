"""Writing files without ever overwriting a user's own.

A ledger lists the files that a command has written in a folder, with their checksums. A file that
is in the way, and is not listed or has been edited since, is moved to `kept/`. `cri run`, `cri
score` and `cri fetch us` each keep one.
"""

import errno
import os
import shutil
import time
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import ClassVar

from pydantic import BaseModel, Field

from cri_lib._support.storage import Stored, replacing, sha256
from cri_lib.errors import InputError

KEPT = "kept"


class _Entry(BaseModel):
    """The ledger's record of one file.

    While the file is being replaced, `checksums` has both the old and the new one. `stamp` is its
    size and modification time, which saves reading a file that has not been touched.
    """

    checksums: list[str]
    stamp: tuple[int, int] | None = None


class _Written(Stored):
    FORMAT: ClassVar[str] = "cri-written"
    REMEDY: ClassVar[str] = "Delete it; files that cannot then be recognised are moved aside."

    files: dict[str, _Entry] = Field(default_factory=dict)


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def checksums(staged: Path) -> dict[str, str]:
    """Compute the SHA-256 of every file under a folder, by relative path."""
    return {
        path.relative_to(staged).as_posix(): sha256(path)
        for path in sorted(staged.rglob("*"))
        if path.is_file()
    }


class Ledger:
    """The files that one command wrote in `folder`. Lock the folder while you change them.

    The list is stored at the relative path `file`. A folder of an earlier version has none, and
    `earlier` then gives the checksums that its files may have.
    """

    def __init__(
        self, folder: Path, file: str, earlier: Callable[[], Mapping[str, list[str]]]
    ) -> None:
        self._folder = folder
        self._file = folder / file
        if self._file.exists():
            self._written = _Written.read(self._file)
        else:
            entries = {name: _Entry(checksums=known) for name, known in earlier().items()}
            self._written = _Written(files=entries)

    def names(self, prefix: str = "") -> list[str]:
        """List the recorded files whose relative paths start with `prefix`."""
        return [name for name in self._written.files if name.startswith(prefix)]

    def intact(self, name: str) -> bool:
        """Check that the file exists and is exactly as it was written."""
        entry = self._written.files.get(name)
        path = self._folder / name
        if (
            entry is None
            or ".." in Path(name).parts
            or Path(name).is_absolute()
            or not path.is_file()
        ):
            return False
        return entry.stamp == _stamp(path) or sha256(path) in entry.checksums

    def install(
        self, staged: Path, new: Mapping[str, str], obsolete: Iterable[str] = ()
    ) -> list[str]:
        """Move staged files into the folder in order, and delete the `obsolete` ones.

        `new` gives the checksum of each staged file by name. The old version of the last file is
        deleted before anything is moved in, so that its presence shows that the others are
        complete. Returns a warning if any of the user's files had to be moved aside.
        """
        files = self._written.files
        aside = []
        for name, checksum in new.items():
            path = self._folder / name
            if (
                os.path.lexists(path)
                and not self.intact(name)
                and not (path.is_file() and sha256(path) == checksum)
            ):
                aside.append(self._move_aside(name))
        for name, checksum in new.items():
            files[name] = _Entry(
                checksums=[*(files[name].checksums if name in files else []), checksum]
            )
        self._written.write(self._file)
        for name in list(new)[1:][-1:]:
            (self._folder / name).unlink(missing_ok=True)
        for name in set(obsolete) - set(new):
            if self.intact(name):
                (self._folder / name).unlink()
            files.pop(name, None)
        for name, checksum in new.items():
            _move(staged / name, self._folder / name)
            files[name] = _Entry(checksums=[checksum], stamp=_stamp(self._folder / name))
        self._written.write(self._file)
        listed = ", ".join(aside[:3]) + (f" and {len(aside) - 3:,} more" if aside[3:] else "")
        return (
            [f"Files in the way that were yours or had been edited were moved aside: {listed}."]
            if aside
            else []
        )

    def _move_aside(self, name: str) -> str:
        kept = next(
            one
            for n in count(1)
            if not os.path.lexists(self._folder / (one := f"{KEPT}/{n}/{name}"))
        )
        (self._folder / kept).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self._folder / name, self._folder / kept)
        return kept


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except PermissionError:
        # Windows refuses while another notebook or a virus scanner briefly has the file open.
        time.sleep(2)
        try:
            source.replace(target)
        except PermissionError:
            raise InputError(
                f"{target} cannot be replaced. Close any program that has it open, and go again."
            ) from None
    except OSError as error:
        if error.errno != errno.EXDEV:  # a subfolder may be a link to another disk
            raise
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
