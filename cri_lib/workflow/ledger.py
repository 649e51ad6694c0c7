"""The files that runs wrote in a folder, by checksum. Any other file is moved aside, never overwritten or deleted."""

import errno
import os
import shutil
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import ClassVar

from pydantic import BaseModel, Field

from cri_lib.files import digest_of, replacing, sha256
from cri_lib.stored import Stored
from cri_lib.workflow.locks import WORK
from cri_lib.workflow.manifest import FILE_NAME, Manifest

KEPT = "kept"
_FILE = f"{WORK}/written.json"


class _Entry(BaseModel):
    """While a file is being replaced, both checksums are ours. `stamp` spares reading a file that is untouched."""

    checksums: list[str]
    stamp: tuple[int, int] | None = None


class _Written(Stored):
    FORMAT: ClassVar[str] = "cri-written"
    REMEDY: ClassVar[str] = "Delete it; files that cannot then be recognised are moved aside."

    files: dict[str, _Entry] = Field(default_factory=dict)


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def checksums(staged: Path) -> dict[str, str]:
    """Those of all the files under a folder, by relative name."""
    return {path.relative_to(staged).as_posix(): sha256(path) for path in sorted(staged.rglob("*")) if path.is_file()}


class Ledger:
    """To change the folder, open this under `writing_in`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._written = _Written.read(folder / _FILE) if (folder / _FILE).exists() else self._from_manifest()

    def _from_manifest(self) -> _Written:
        """A folder of format 1 has no ledger, but its manifest can vouch for results and simulated tables."""
        written = _Written()
        if (self._folder / FILE_NAME).exists():
            manifest = Manifest.read(self._folder / FILE_NAME)
            known = {f"simulated_inputs/{name}": checksum for name, checksum in manifest.inputs.items()}
            for stage in manifest.stages.values():
                found = {name: sha256(path) for name in stage.files if (path := self._folder / name).is_file()}
                known |= found if digest_of(*found.values()) == stage.digest else {}
            if "models/bounds.parquet" in known and (index := self._folder / "models/index.json").is_file():
                known["models/index.json"] = sha256(index)
            written.files = {name: _Entry(checksums=[checksum]) for name, checksum in known.items()}
        return written

    def names(self, prefix: str = "") -> list[str]:
        """The files on record whose names start so."""
        return [name for name in self._written.files if name.startswith(prefix)]

    def intact(self, name: str) -> bool:
        """Whether the file is there as a run wrote it."""
        entry, path = self._written.files.get(name), self._folder / name
        if entry is None or ".." in Path(name).parts or Path(name).is_absolute() or not path.is_file():
            return False
        return entry.stamp == _stamp(path) or sha256(path) in entry.checksums

    def install(self, staged: Path, new: Mapping[str, str], obsolete: Iterable[str] = ()) -> list[str]:
        """Move staged files, with their checksums, into the folder in order; and say what was moved aside.

        The last one's predecessor goes first, so that it can mark the others as complete.
        """
        files, aside = self._written.files, []
        for name, checksum in new.items():
            path = self._folder / name
            if os.path.lexists(path) and not self.intact(name) and not (path.is_file() and sha256(path) == checksum):
                aside.append(self._move_aside(name))
        for name, checksum in new.items():
            files[name] = _Entry(checksums=[*(files[name].checksums if name in files else []), checksum])
        self._written.write(self._folder / _FILE)
        for name in list(new)[1:][-1:]:
            (self._folder / name).unlink(missing_ok=True)
        for name in set(obsolete) - set(new):
            if self.intact(name):
                (self._folder / name).unlink()
            files.pop(name, None)
        for name, checksum in new.items():
            _move(staged / name, self._folder / name)
            files[name] = _Entry(checksums=[checksum], stamp=_stamp(self._folder / name))
        self._written.write(self._folder / _FILE)
        listed = ", ".join(aside[:3]) + (f" and {len(aside) - 3:,} more" if aside[3:] else "")
        return [f"Files in the way that no run is known to have written were moved aside: {listed}."] if aside else []

    def _move_aside(self, name: str) -> str:
        kept = next(one for n in count(1) if not os.path.lexists(self._folder / (one := f"{KEPT}/{n}/{name}")))
        (self._folder / kept).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self._folder / name, self._folder / kept)
        return kept


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a subfolder may be a link to another disk
            raise
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
