"""The fitted splines of smooth effects, as models store and apply them. `splines.py` fits them."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator

from cri_lib._support.arrays import Floats


class Shape(BaseModel):
    """A piecewise linear function through `values` at `knots`, constant beyond the outer knots."""

    model_config = ConfigDict(frozen=True)

    knots: tuple[FiniteFloat, ...] = Field(min_length=2)
    values: tuple[FiniteFloat, ...]

    @model_validator(mode="after")
    def _is_a_function(self) -> Self:
        if len(self.values) != len(self.knots) or np.any(np.diff(self.knots) <= 0):
            raise ValueError("a shape needs rising knots and a value at each")
        return self

    def __call__(self, covariate: Floats) -> Floats:
        """Transform a covariate. Zero maps to zero, so it adds nothing where it does not apply."""
        return np.interp(covariate, self.knots, self.values) - np.interp(
            0.0, self.knots, self.values
        )


def with_splines(design: Floats, names: Sequence[str], shapes: Mapping[str, Shape]) -> Floats:
    """Apply the splines to a design matrix whose columns are ones and then `names`."""
    design = design.copy() if shapes else design
    for name, shape in shapes.items():
        design[:, 1 + names.index(name)] = shape(design[:, 1 + names.index(name)])
    return design
