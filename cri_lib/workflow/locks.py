"""Keeping two writers out of one run folder. The system frees a lock when its process ends, however that happens."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from cri_lib.errors import InputError

WORK = ".cri"
OWNER_VARIABLE = "CRI_RUN_OWNER"
_held: dict[Path, str] = {}


def _lock(folder: Path, name: str) -> FileLock:
    (folder / WORK).mkdir(parents=True, exist_ok=True)
    return FileLock(folder / WORK / f"{name}.lock")


def _take_run_lock(folder: Path) -> FileLock:
    try:
        (lock := _lock(folder, "run")).acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another `cri run` is at work in {folder}. Wait for it, or name another folder.") from None
    return lock


@contextmanager
def running_in(folder: Path) -> Iterator[str]:
    """Hold the folder for a whole `cri run`. Its kernels need the token that this gives."""
    with _lock(folder, "write"):
        lock = _take_run_lock(folder)
    try:
        _held[folder] = uuid.uuid4().hex
        clear_scratch(folder)
        (folder / WORK / "owner").write_text(_held[folder])
        yield _held[folder]
    finally:
        del _held[folder]
        lock.release()


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """Hold the folder for one change. Other changes wait, and another's `cri run` is an error."""
    with _lock(folder, "write"):
        token, owner = _held.get(folder) or os.environ.get(OWNER_VARIABLE), folder / WORK / "owner"
        if not (owner.exists() and owner.read_text() == token):
            _take_run_lock(folder).release()
        yield


def scratch_of(folder: Path) -> Path:
    """This process's place for temporary files, on the run folder's disk."""
    return folder / WORK / "scratch" / str(os.getpid())


def clear_scratch(folder: Path) -> None:
    """Remove what processes that have ended left behind."""
    for path in scratch_of(folder).parent.glob("*"):
        if path.name.isdecimal() and not psutil.pid_exists(int(path.name)):
            shutil.rmtree(path, ignore_errors=True)
