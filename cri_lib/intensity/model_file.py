"""Saving and loading a model as versioned JSON, which is validated field by field when read."""

import base64
import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    NonNegativeInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cri_lib._support.arrays import Floats
from cri_lib._support.storage import Stored
from cri_lib.intensity.breaks import Break, curve_names, transitions_of
from cri_lib.intensity.frailty import Frailty
from cri_lib.intensity.inference import RECORDED_MONTHS, Recursion
from cri_lib.intensity.posterior import CORRECTION, NEW_DATA, PATH_COLUMNS, Posterior
from cri_lib.intensity.sandwich import Sandwich, thinned
from cri_lib.intensity.shapes import Shape
from cri_lib.reference import DEFAULT

_SINGLE = "<f4"
_ESTIMATES = ("parameters", "curves", "shifts")


class FitOptions(BaseModel):
    """The arguments of `calibrate` that specify the model and its sampler."""

    model_config = ConfigDict(frozen=True)

    covariates: tuple[str, ...]
    horizons: int = Field(ge=1)
    particles: int = Field(ge=50)
    seed: int = Field(ge=0)
    nonpositive: tuple[str, ...]
    breaks: tuple[Break, ...] = ()
    long_run: tuple[str, ...] = ()
    smooth: tuple[str, ...] = ()
    frailty: bool = False
    sampler: Literal["quadratic", "stand_in", "direct"]
    prior_deviation: FiniteFloat = Field(gt=0)

    @field_validator("sampler", mode="before")
    @classmethod
    def _as_stored(cls, name: str) -> str:
        """Model files know the quadratic sampler by the name under which it was released."""
        return "stand_in" if name == "quadratic" else name


class _StoredRecursion(BaseModel):
    """Recursive estimates, as little-endian float32 in base64: a fifth of their size as text."""

    periods: list[int] = Field(min_length=1)
    parameters: str
    curves: str
    shifts: str


class _StoredSandwich(BaseModel):
    """The sandwich covariance, with its matrices encoded like the recursive estimates."""

    term: list[NonNegativeInt]
    mixtures: str
    root: str

    def restored(self, particles: int, terms: int) -> Sandwich:
        """Rebuild the `Sandwich`. Raise ValueError if the stored parts are inconsistent."""
        if max(self.term, default=0) >= terms:
            raise ValueError("a direction of the sandwich belongs to no curve")
        size = len(self.term)
        mixtures = _decoded(self.mixtures, particles, size).astype(float)
        return Sandwich(
            np.array(self.term, dtype=int), mixtures, _decoded(self.root, size, size).astype(float)
        )


class _StoredPosterior(BaseModel):
    parameters: list[list[tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat]]]
    weights: list[FiniteFloat]
    path: dict[str, list[bool] | list[int] | list[float | None] | list[str]]
    correction_ess: float | None
    intercept_only: bool = False
    breaks: tuple[Break, ...] = ()
    shapes: dict[str, Shape] = {}
    recursion: _StoredRecursion | None = None
    sandwich: _StoredSandwich | None = None

    def update_format_1(self) -> None:
        """Convert what was read from a file of format 1 to the current layout.

        That format padded an intercept-only intensity with zero curves, and kept no acceptance rate
        for the moves on the quadratic approximation.
        """
        self.intercept_only = not np.array(self.parameters)[:, 1:].any()
        if self.intercept_only:
            self.parameters = [particle[:1] for particle in self.parameters]
        corrections = self.path.pop("correction", [])
        self.path["purpose"] = [CORRECTION if flag else NEW_DATA for flag in corrections]
        self.path["acceptance"] = [
            rate if rate <= 1 else None
            for rate in np.array(self.path.get("acceptance", []), float).tolist()
        ]

    def restored(self, covariates: tuple[str, ...], horizons: int) -> Posterior:
        """Rebuild the `Posterior`. Raise ValueError if the stored parts are inconsistent."""
        names = () if self.intercept_only else covariates
        size = len(curve_names(self.breaks, names))
        parameters = np.array(self.parameters)
        if parameters.shape != (len(self.weights), size, 4):
            raise ValueError("particles, weights and covariates differ in number")
        if not set(self.shapes) <= set(names):
            raise ValueError("a shape belongs to no covariate")
        if min(self.weights) < 0 or abs(sum(self.weights) - 1) > 1e-9:
            raise ValueError("the weights are not probabilities")
        if set(self.path) != set(PATH_COLUMNS):
            raise ValueError("the tempering path lacks a column")
        recursion = None
        if stored := self.recursion:
            shapes = (
                (size, 4),
                (horizons, 1 + len(names)),
                (len(self.breaks), len(RECORDED_MONTHS), horizons),
            )
            arrays = [
                _decoded(getattr(stored, name), len(stored.periods), *shape)
                for name, shape in zip(_ESTIMATES, shapes, strict=True)
            ]
            recursion = Recursion(np.array(stored.periods), *arrays)
        path = pd.DataFrame(self.path)[PATH_COLUMNS].astype({"acceptance": float})
        breaks = transitions_of(self.breaks, names)
        terms = breaks.columns + len(self.breaks)
        sandwich = (
            self.sandwich.restored(len(thinned(parameters)), terms) if self.sandwich else None
        )
        return Posterior(
            parameters,
            np.array(self.weights),
            breaks,
            path,
            self.correction_ess,
            recursion,
            sandwich,
        )


class _StoredModel(Stored):
    FORMAT: ClassVar[str] = "cri-model"
    VERSION: ClassVar[int] = 4
    SEALED: ClassVar[bool] = True
    REMEDY: ClassVar[str] = (
        "Give a file written by Model.save, such as a run's models/GROUP.json, or calibrate again."
    )

    covariates: tuple[str, ...]
    horizons: int = Field(ge=1)
    periods_per_year: Literal[12, 4, 1]
    end: datetime.date
    counts: dict[str, int]
    notes: tuple[str, ...]
    floor: FiniteFloat = Field(default=0.0, ge=0)
    frailty: Frailty | None = None
    options: FitOptions
    intensities: dict[Literal["default", "other_exit"], _StoredPosterior]

    @model_validator(mode="before")
    @classmethod
    def _covariates_asked(cls, content: dict[str, Any]) -> dict[str, Any]:
        """Fill in the covariates asked for, since format 1 stored only those in use."""
        if isinstance(content.get("options"), dict):
            return {
                **content,
                "options": {"covariates": content.get("covariates"), **content["options"]},
            }
        return content

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        if DEFAULT not in self.intensities:
            raise ValueError("the default intensity is missing")
        for posterior in self.intensities.values():
            if info.context == {"version": 1}:
                posterior.update_format_1()
            # Before format 4, all the particles took every step.
            posterior.path.setdefault(
                "particles", [len(posterior.weights)] * len(posterior.path.get("period", []))
            )
            posterior.restored(self.covariates, self.horizons)
        return self


def _encoded(values: Floats) -> str:
    return base64.b64encode(values.astype(_SINGLE).tobytes()).decode()


def _decoded(text: str, *shape: int) -> Floats:
    return np.frombuffer(base64.b64decode(text), _SINGLE).reshape(shape)


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Write the fields of a `Model` to a JSON file."""
    intensities = {
        name: {
            "parameters": posterior.parameters.tolist(),
            "weights": posterior.weights.tolist(),
            "path": (
                posterior.path.astype(object).where(posterior.path.notna(), None).to_dict("list")
            ),
            "correction_ess": posterior.correction_ess,
            "intercept_only": posterior.breaks.columns == 1,
            "breaks": fields["breaks"][name],
            "shapes": fields["_shapes"][name],
            "recursion": (
                (recursion := posterior.recursion)
                and {
                    "periods": recursion.periods.tolist(),
                    **{one: _encoded(getattr(recursion, one)) for one in _ESTIMATES},
                }
            ),
            "sandwich": (
                (sandwich := posterior.sandwich)
                and {
                    "term": sandwich.term.tolist(),
                    "mixtures": _encoded(sandwich.mixtures),
                    "root": _encoded(sandwich.root),
                }
            ),
        }
        for name, posterior in fields["_posteriors"].items()
    }
    private = {
        "options": fields["_options"],
        "frailty": fields["_frailty"],
        "intensities": intensities,
    }
    _StoredModel.model_validate({**fields, **private}).write(Path(path))


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a model's file, and return the arguments with which to construct the `Model`."""
    stored = _StoredModel.read(Path(path))
    return {
        **stored.model_dump(exclude={"options", "frailty", "intensities"}),
        "end": pd.Timestamp(stored.end),
        "_options": stored.options,
        "_frailty": stored.frailty,
        "_posteriors": {
            name: one.restored(stored.covariates, stored.horizons)
            for name, one in stored.intensities.items()
        },
        "breaks": {name: one.breaks for name, one in stored.intensities.items()},
        "_shapes": {name: one.shapes for name, one in stored.intensities.items()},
    }
