"""Reading only the last months of a daily table."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cri_lib.arrays import Flags
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.interpreting import Interpreter
from cri_lib.inputs.options import ReadOptions
from cri_lib.inputs.schema import Schema
from cri_lib.inputs.sheet import Sheet
from cri_lib.periods import month_number


@dataclass
class Window:
    """The month of `end` up to that day, and `months` whole ones before. By default it ends with the data."""

    months: int
    end: pd.Timestamp | None = None
    _latest: np.datetime64 = field(default=np.datetime64("1000-01-01"), init=False)
    _found: bool = field(default=False, init=False)

    def _outside(self, dates: np.ndarray) -> Flags:
        last = self._latest if self.end is None else self.end.to_datetime64()
        first = np.datetime64(int(month_number(last)) - self.months, "M")
        return (dates < first) | (dates > last)

    def rows_of(self, sheet: Sheet, schema: Schema, options: ReadOptions) -> Flags:
        """The rows to read. Those whose date is unreadable or ambiguous stay, to be reported."""
        dated = [cells for cells in sheet.columns if cells.meaning.column == "date"]
        if not dated:
            return np.ones(len(sheet.rows), dtype=bool)
        interpreter = Interpreter(replace(sheet, columns=dated), schema, options, Findings())
        dates = interpreter.column(dated[0])
        dates[interpreter.failed] = np.datetime64("NaT")
        self._latest = dates[~np.isnat(dates)].max(initial=self._latest)
        inside = ~self._outside(dates)
        self._found |= bool(inside.any())
        return inside

    def cut(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table without any rows that were read before a later date was seen."""
        return table[~self._outside(table["date"].to_numpy())].reset_index(drop=True)

    def require_rows(self) -> None:
        """Raise if a date was asked for, and no row read so far is in its window."""
        if not self._found and self.end is not None:
            raise InputError(
                f"The market table has no rows in the {self.months} months to {self.end:%Y-%m-%d}. Check the date."
            )
