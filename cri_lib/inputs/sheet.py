"""What every file format is reduced to: the cells of the recognised columns, not yet interpreted."""

from dataclasses import dataclass, replace

import pyarrow as pa

from cri_lib.arrays import Flags, Ints
from cri_lib.errors import InputError
from cri_lib.inputs.headers import Meaning

GB = 1 << 30


@dataclass(frozen=True)
class Cells:
    """One column, under its header in the file."""

    header: str
    meaning: Meaning
    values: pa.ChunkedArray


@dataclass(frozen=True)
class Sheet:
    """`rows` are numbered as an editor or spreadsheet shows them. `separator` is that of a text file."""

    source: str
    columns: list[Cells]
    rows: Ints
    separator: str = ""

    def only(self, kept: Flags) -> "Sheet":
        """Some of the rows, under the same numbers."""
        columns = [replace(cells, values=cells.values.filter(pa.array(kept))) for cells in self.columns]
        return replace(self, columns=columns, rows=self.rows[kept])


def too_large(source: str, limit: str) -> InputError:
    """The error for a file past a size limit."""
    return InputError(
        f"{source} is over the limit of {limit}. Split the table into several files, such as market_2019 and "
        "market_2020, or save it as Parquet."
    )
