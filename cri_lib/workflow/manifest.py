"""`manifest.json`: what a run was asked to do, and what each of its stages read and wrote."""

import platform
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, Field

from cri_lib._support.storage import ROOT, Stored, digest_of
from cri_lib.errors import InputError
from cri_lib.workflow.settings import Settings

# Which code and packages are making the results.

_PACKAGE = Path(__file__).parent.parent
_NUMERICAL = ("numpy", "scipy", "pandas", "numba", "scikit-learn")
_OTHERS = ("cri-book", "pyarrow", "papermill", "jupyter-book")


@cache
def package_versions() -> dict[str, str]:
    """Those of Python and the main packages."""
    return {"python": platform.python_version(), **{name: version(name) for name in (*_OTHERS, *_NUMERICAL)}}


def _texts(paths: Iterable[Path]) -> list[str]:
    """Read as text, so that line endings do not count."""
    return sorted(path.read_text(encoding="utf-8") for path in paths if path.is_file())


@cache
def code_version() -> str:
    """A checksum of the source that computes, the reference tables and the numerical packages' versions."""
    sources = [path for path in _PACKAGE.rglob("*.py") if path.parent != _PACKAGE / "figures"]
    return digest_of(*_texts([*sources, *(ROOT / "data").iterdir()]), *map(version, _NUMERICAL))[:16]


@cache
def figures_version() -> str:
    """A checksum of the source that draws."""
    return digest_of(*_texts((_PACKAGE / "figures").iterdir()))[:16]


# `manifest.json`: what a run was asked to do, and what each of its stages read and wrote.

FILE_NAME = "manifest.json"


class Stage(BaseModel):
    """One notebook's last run. `read` has the `digest` that each earlier stage had when this one used it.

    `made_with` has checksums of the code, the notebook and any files from outside the folder. `seconds` is blank
    unless `cri run` saw the notebook through. A `superseded` stage awaits a rerun.
    """

    seconds: float | None = None
    memory_gb: float | None = None
    settings: dict[str, Any] = {}
    made_with: dict[str, str] = {}
    files: list[str] = []
    digest: str = ""
    read: dict[str, str] = {}
    superseded: bool = False


class Manifest(Stored):
    """`inputs` has the SHA-256 of each input file."""

    FORMAT: ClassVar[str] = "cri-run"
    VERSION: ClassVar[int] = 3
    REMEDY: ClassVar[str] = "Run again into a new folder."

    settings: dict[str, Any]
    seed: int
    simulated: bool = True
    inputs: dict[str, str] = Field(default_factory=dict)
    versions: dict[str, str] = Field(default_factory=dict)
    stages: dict[str, Stage] = Field(default_factory=dict)

    def adopt(self, settings: Settings) -> None:
        """Make these the folder's settings."""
        self.settings = settings.model_dump(mode="json")
        self.seed = settings.seed

    def save_in(self, folder: Path) -> None:
        """Write the manifest, with the versions now installed."""
        self.versions = package_versions()
        self.write(folder / FILE_NAME, indent=2)

    def outdated_by(self, stage: str) -> str | None:
        """The stage itself if it is superseded, or an earlier one whose results are not those that it used."""
        if (own := self.stages.get(stage, Stage())).superseded:
            return stage
        for earlier, digest in own.read.items():
            if self.stages.get(earlier, Stage()).digest != digest:
                return earlier
            if earlier != stage and (cause := self.outdated_by(earlier)):
                return cause
        return None


def existing_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None for a new or empty folder. Any other folder is not ours to write in."""
    if (folder / FILE_NAME).exists():
        return Manifest.read(folder / FILE_NAME)
    if folder.exists() and (not folder.is_dir() or any(not p.name.startswith(".") for p in folder.iterdir())):
        raise InputError(f"{folder} exists and is not a run folder. Name a new or empty folder, or an earlier run's.")
    return None
