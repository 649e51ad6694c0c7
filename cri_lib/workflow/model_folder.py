"""A run's `models/` folder: each group's model, and what scoring one firm needs from all the others."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from cri_lib.covariates.transforms import Transforms
from cri_lib.intensity.model import Model, load_model
from cri_lib.stored import Stored
from cri_lib.workflow.table_files import read_frame, write_frame

_SHARED = ("pooled_deltas", "economy_medians", "sector_medians")
_TRANSFORMS = ("bounds", "rate_scales", "unavailable")


class _Index(Stored):
    FORMAT: ClassVar[str] = "cri-models"
    REMEDY: ClassVar[str] = "Give the models folder of a run, or run 3d_calibration again."

    groups: list[str]
    simulated: bool
    settings: dict[str, Any]


@dataclass(frozen=True)
class ModelSet:
    """`models` by calibration group, with the fitted transforms and the monthly pooled deltas and medians."""

    models: dict[str, Model]
    transforms: Transforms
    pooled_deltas: pd.DataFrame
    economy_medians: pd.DataFrame
    sector_medians: pd.DataFrame

    def write(self, folder: Path, settings: dict[str, Any], simulated: bool) -> list[Path]:
        """Store everything, and return the files that hold results."""
        tables = {**vars(self.transforms), **{name: getattr(self, name) for name in _SHARED}}
        files = [write_frame(table, folder / f"{name}.parquet") for name, table in tables.items()]
        for group, model in self.models.items():
            model.save(path := folder / f"{group}.json")
            files.append(path)
        _Index(groups=list(self.models), simulated=simulated, settings=settings).write(folder / "index.json", indent=2)
        return files

    @classmethod
    def read(cls, folder: Path) -> "ModelSet":
        """What `write` stored. A run folder stands for its `models`."""
        folder = folder / "models" if (folder / "models" / "index.json").exists() else folder
        models = {group: load_model(folder / f"{group}.json") for group in _Index.read(folder / "index.json").groups}
        transforms, shared = (
            [read_frame(folder / f"{n}.parquet", _Index.REMEDY) for n in names] for names in (_TRANSFORMS, _SHARED)
        )
        return cls(models, Transforms(*transforms), *shared)
