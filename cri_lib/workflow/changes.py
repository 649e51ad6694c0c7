"""Changing a run folder. Files are made elsewhere and moved in under a lock, so a fault leaves no half of anything."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cri_lib.workflow.ledger import Ledger, checksums
from cri_lib.workflow.locks import scratch_of, writing_in
from cri_lib.workflow.manifest import Manifest, existing_manifest
from cri_lib.workflow.settings import Settings

OUTDATED = "results/_OUTDATED.txt"


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder on the same disk, in which to lay files out as they will be in the run folder."""
    scratch_of(folder).mkdir(parents=True, exist_ok=True)
    staged = Path(tempfile.mkdtemp(dir=scratch_of(folder)))
    try:
        yield staged
    finally:
        shutil.rmtree(staged, ignore_errors=True)


@contextmanager
def editing(folder: Path, settings: Settings) -> Iterator[Manifest]:
    """The folder's manifest, or a new one with these settings, under the lock. It is saved afterwards."""
    with writing_in(folder):
        if (manifest := existing_manifest(folder)) is None:
            manifest = Manifest(
                settings=settings.model_dump(mode="json"), seed=settings.seed, simulated=not settings.data
            )
            manifest.save_in(folder)
        yield manifest
        manifest.save_in(folder)
        _list_outdated(folder, manifest)


def _list_outdated(folder: Path, manifest: Manifest) -> None:
    """For whoever reads the results without the notebooks."""
    names = [name for stage, own in manifest.stages.items() if manifest.outdated_by(stage) for name in own.files]
    if names or (folder / OUTDATED).exists():
        with staging(folder) as staged:
            if names:
                (staged / OUTDATED).parent.mkdir()
                heading = "These files do not belong with the folder's other results. `cri run` renews them."
                (staged / OUTDATED).write_text("\n".join([heading, *names, ""]), encoding="utf-8")
            Ledger(folder).install(staged, checksums(staged), [OUTDATED])


def publish(folder: Path, staged: Path, in_place_of: str | None = None) -> list[str]:
    """Move all that is staged into the folder, in place of its own files with a prefix; and say what was in the way."""
    new = checksums(staged)
    with writing_in(folder):
        ledger = Ledger(folder)
        return ledger.install(staged, new, ledger.names(in_place_of) if in_place_of else ())
