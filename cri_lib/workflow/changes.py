"""Changing a run folder safely.

Files are first written to a staging folder and then moved in under a lock, so that a crash leaves
no half-written file. The ledger sees to it that no file of the user's is overwritten.
"""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from cri_lib._support.storage import digest_of, sha256
from cri_lib.errors import InputError
from cri_lib.workflow.ledger import Ledger, checksums
from cri_lib.workflow.manifest import FILE_NAME, Manifest, existing_manifest
from cri_lib.workflow.settings import Settings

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
        raise InputError(
            f"Another `cri run` is at work in {folder}. Wait for it, or name another folder."
        ) from None
    return lock


@contextmanager
def running_in(folder: Path) -> Iterator[str]:
    """Lock the folder for a whole `cri run`, and yield the token that lets its kernels write."""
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
    """Lock the folder for one change, waiting for other changes to end.

    Raises `InputError` if a `cri run` that this process does not belong to holds the folder.
    """
    with _lock(folder, "write"):
        token = _held.get(folder) or os.environ.get(OWNER_VARIABLE)
        owner = folder / WORK / "owner"
        if not (owner.exists() and owner.read_text() == token):
            _take_run_lock(folder).release()
        yield


def scratch_of(folder: Path) -> Path:
    """Return this process's folder for temporary files, which is on the run folder's disk."""
    return folder / WORK / "scratch" / str(os.getpid())


def clear_scratch(folder: Path) -> None:
    """Remove the temporary files of processes that have ended."""
    for path in scratch_of(folder).parent.glob("*"):
        if path.name.isdecimal() and not psutil.pid_exists(int(path.name)):
            shutil.rmtree(path, ignore_errors=True)


def _checksums_of_format_1(folder: Path) -> dict[str, list[str]]:
    """Find in a run's manifest which files it wrote, for a folder that is older than ledgers."""
    if not (folder / FILE_NAME).exists():
        return {}
    manifest = Manifest.read(folder / FILE_NAME)
    known = {f"simulated_inputs/{name}": checksum for name, checksum in manifest.inputs.items()}
    for stage in manifest.stages.values():
        found = {name: sha256(path) for name in stage.files if (path := folder / name).is_file()}
        known |= found if digest_of(*found.values()) == stage.digest else {}
    if "models/bounds.parquet" in known and (index := folder / "models/index.json").is_file():
        known["models/index.json"] = sha256(index)
    return {name: [checksum] for name, checksum in known.items()}


def run_ledger(folder: Path) -> Ledger:
    """Return the list of the files that runs wrote. Use it under `writing_in` to change them."""
    return Ledger(folder, f"{WORK}/written.json", partial(_checksums_of_format_1, folder))


OUTDATED = "results/_OUTDATED.txt"


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield an empty temporary folder on the same disk, in which to lay out a run's new files."""
    scratch_of(folder).mkdir(parents=True, exist_ok=True)
    staged = Path(tempfile.mkdtemp(dir=scratch_of(folder)))
    try:
        yield staged
    finally:
        shutil.rmtree(staged, ignore_errors=True)


@contextmanager
def editing(folder: Path, settings: Settings) -> Iterator[Manifest]:
    """Lock the folder and yield its manifest, which is saved when the block ends.

    A folder that has no manifest yet gets one with these settings.
    """
    with writing_in(folder):
        if (manifest := existing_manifest(folder)) is None:
            manifest = Manifest(
                settings=settings.model_dump(mode="json"),
                seed=settings.seed,
                simulated=not settings.data,
            )
            manifest.save_in(folder)
        yield manifest
        manifest.save_in(folder)
        _list_outdated(folder, manifest)


def _list_outdated(folder: Path, manifest: Manifest) -> None:
    """List the outdated results in a text file, for those who read them without the library."""
    names = [
        name
        for stage, own in manifest.stages.items()
        if manifest.outdated_by(stage)
        for name in own.files
    ]
    if names or (folder / OUTDATED).exists():
        with staging(folder) as staged:
            if names:
                (staged / OUTDATED).parent.mkdir()
                heading = (
                    "These files do not belong with the folder's other results. `cri run` renews"
                    " them."
                )
                (staged / OUTDATED).write_text("\n".join([heading, *names, ""]), encoding="utf-8")
            run_ledger(folder).install(staged, checksums(staged), [OUTDATED])


def publish(folder: Path, staged: Path, in_place_of: str | None = None) -> list[str]:
    """Move all staged files into the folder, and return a warning if others were moved aside.

    Earlier files of the run whose paths start with `in_place_of` are deleted.
    """
    new = checksums(staged)
    with writing_in(folder):
        ledger = run_ledger(folder)
        return ledger.install(staged, new, ledger.names(in_place_of) if in_place_of else ())
