"""The layout of a table in a file, and reshaping its cells into long form.

A long sheet has one header, and a row per firm and date. A wide sheet has dates down the side and a
column for each firm (or economy, currency or tenor), or firms down the side and a column for each
date. A table can also come as one file per firm.

In this module, a field is the quantity that a column holds, such as `market_cap`, and the column's
owner is the firm, economy, currency, tenor or date that it belongs to.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cri_lib._support.arrays import Ints
from cri_lib.inputs.formats.numbers import read_numerals
from cri_lib.inputs.formats.sheets import Cells, Meaning, Sheet

_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Layout:
    """Which columns of a file to read, and what they hold.

    Attributes:
        source: The name of the file or sheet, for messages.
        header_rows: The number of rows above the data.
        columns: The header and meaning of each column to read, by position. In a wide sheet the
            first holds the dates or the ids.
        firm: The id that the file's name gives, if no column has one.
        across: In a wide sheet, the column of the table whose values are the `owners`.
        owners: In a wide sheet, the owner of each column after the first, by position.
        currencies: In a wide sheet, the currency of each column whose header gives one.
    """

    source: str
    header_rows: int
    columns: dict[int, tuple[str, Meaning]]
    firm: str = ""
    across: str = ""
    owners: dict[int, str] = field(default_factory=dict)
    currencies: dict[int, str] = field(default_factory=dict)

    def sheets(
        self, values: Sequence[pa.ChunkedArray], rows: Ints, separator: str = ""
    ) -> Iterator[Sheet]:
        """Yield the columns' cells as sheets in long form.

        A wide sheet is reshaped one field and a few columns at a time, to save memory.
        """
        cells = {
            at: Cells(*self.columns[at], own) for at, own in zip(self.columns, values, strict=True)
        }
        if not self.owners:
            yield Sheet(
                self.source, [*cells.values(), *self._named_firm(cells, len(rows))], rows, separator
            )
        fields: dict[str, list[int]] = {}
        for at in self.owners:
            fields.setdefault(cells[at].meaning.column, []).append(at)
        at_once = 1 + _CELLS_AT_ONCE // max(len(rows), 1)
        for name, own in fields.items():
            source = f"{self.source} ({name})" if len(fields) > 1 else self.source
            for places in (own[first : first + at_once] for first in range(0, len(own), at_once)):
                sheet = Sheet(
                    source,
                    self._stacked(cells, places),
                    np.tile(rows, len(places)),
                    separator,
                    self.across,
                )
                yield sheet.only(
                    ~read_numerals(sheet.columns[-1].values, commas_likely=False).blank
                )

    def _named_firm(self, cells: dict[int, Cells], rows: int) -> list[Cells]:
        """Make a `firm_id` column from the file's name, if the file seems to be of one firm."""
        dates = [
            one.values for one in cells.values() if one.meaning.column in ("date", "period_end")
        ]
        # Dates that repeat must belong to several firms, whose ids are in a column that was not
        # recognised.
        if not (self.firm and dates) or len(pc.unique(dates[0])) <= rows / 2:
            return []
        return [Cells("firm_id", Meaning("firm_id", 0), _repeated([self.firm], rows))]

    def _stacked(self, cells: dict[int, Cells], places: list[int]) -> list[Cells]:
        """Stack the wide columns at `places` into long ones of dates, owners and values."""
        side = next(iter(cells.values()))
        count = len(side.values)
        values = [cells[at].values for at in places]
        if len(kinds := {one.type for one in values}) > 1:
            numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
            values = [
                one.cast(pa.float64() if numbers else pa.string(), safe=False) for one in values
            ]
        owners = _repeated([self.owners[at] for at in places], count)
        columns = [replace(side, values=_joined([side.values] * len(places)))]
        columns.append(Cells(self.across, Meaning(self.across, 0), owners))
        if self.currencies.keys() & places:
            currencies = _repeated([self.currencies.get(at, "") for at in places], count)
            columns.append(Cells("CURRENCY", Meaning("currency", 0, "Datastream"), currencies))
        return [*columns, replace(cells[places[0]], values=_joined(values))]


def _repeated(texts: list[str], times: int) -> pa.ChunkedArray:
    return pa.chunked_array([pa.repeat(text, times) for text in texts], pa.string())


def _joined(columns: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    return pa.chunked_array(
        [chunk for column in columns for chunk in column.chunks], columns[0].type
    )
