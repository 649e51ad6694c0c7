"""A count of what each rule changed."""

from typing import Any

import numpy as np
import pandas as pd


class Audit:
    """Rules record themselves here in the order they run. One that runs on several pieces adds up its counts."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], tuple[int | None, str, str]] = {}

    def record(self, topic: str, rule: str, changed: Any, unit: str) -> None:
        """`changed` is a count, or flags to count."""
        so_far = self._rows.get((topic, rule), (0,))[0] or 0
        self._rows[topic, rule] = so_far + int(np.sum(changed)), unit, ""

    def applies(self, topic: str, rule: str, table: pd.DataFrame | None, *needs: str) -> bool:
        """Whether the table has the columns that a rule needs; if not, that is recorded."""
        absent = [column for column in needs if table is None or column not in table]
        if absent:
            why = f"no {topic} table" if table is None else f"no {' or '.join(absent)} column"
            self._rows[topic, rule] = None, "", f"not applied: {why}"
        return not absent

    def table(self) -> pd.DataFrame:
        """A row per rule: `topic`, `rule`, `changed` (blank if it did not apply), `unit` and `note`."""
        rows = [(*key, *counted) for key, counted in self._rows.items()]
        table = pd.DataFrame(rows, columns=["topic", "rule", "changed", "unit", "note"])
        return table.astype({"changed": "Int64"})
