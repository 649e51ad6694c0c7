"""Sorting a table's rows into blocks of firms on disk, whatever order its files have them in."""

import shutil
import weakref
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cri_lib.inputs.combining import stack
from cri_lib.pieces import scratch_folder


class Blocks:
    """A block begins at each of the sorted `first_ids`, and one before them. A lone block stays in memory."""

    def __init__(self, first_ids: Sequence[str] = ()) -> None:
        self._first_ids, self._held = np.array(first_ids, dtype=object), list[pd.DataFrame]()
        if len(first_ids):
            self._folder = scratch_folder()
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def __len__(self) -> int:
        return 1 + len(self._first_ids)

    def add(self, rows: pd.DataFrame) -> None:
        """Take rows with a categorical `firm_id`."""
        if len(self) == 1:
            self._held.append(rows)
            return
        ids = rows["firm_id"].cat
        block = np.searchsorted(self._first_ids, ids.categories.to_numpy(object), side="right")[ids.codes]
        for number, own in rows.groupby(block):
            own = own.assign(firm_id=own["firm_id"].cat.remove_unused_categories()).reset_index(drop=True)
            own.to_feather(self._folder / f"{number}-{len(self._held):06d}")
        # Every block must have every file's columns.
        self._held.append(rows[:0].assign(firm_id=ids.remove_categories(ids.categories)[:0]).copy())

    @property
    def columns(self) -> set[str]:
        """Those that any of the rows had."""
        return {column for rows in self._held for column in rows}

    def taken(self) -> Iterator[pd.DataFrame]:
        """Each block's rows, in the order that they came. They can be taken once."""
        if len(self) == 1:
            yield stack([self._held.pop(0) for _ in range(len(self._held))])
            return
        for number in range(len(self)):
            paths = sorted(self._folder.glob(f"{number}-*"))
            yield stack([*map(pd.read_feather, paths), *(rows.copy() for rows in self._held)])
            for path in paths:
                path.unlink()
