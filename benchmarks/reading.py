"""Test whether the time to read and check CSV tables grows linearly with their size.

It reads the demo world, and then ten copies of it side by side. It also reads the demo's market
caps from a wide file, which has a column for each firm.
"""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.timing import machine, timed
from cri_lib import read_table
from cri_lib.inputs.folder import read_folder, write_tables
from cri_lib.simulation.blueprint import BLUEPRINTS
from cri_lib.simulation.world import simulate_world
from cri_lib.workflow.settings import Settings

COPIES = 10


def multiply(source: Path, target: Path) -> None:
    """Write each table with its firms repeated under new ids."""
    target.mkdir()
    for path in source.iterdir():
        header, _, rows = path.read_bytes().partition(b"\n")
        with (target / path.name).open("wb") as file:
            file.write(header + b"\n")
            for copy in range(COPIES if b"_id" in header else 1):
                file.write(_renamed(rows, copy))


def _renamed(rows: bytes, copy: int) -> bytes:
    for economy in BLUEPRINTS["demo"].economies:
        rows = rows.replace(f'"{economy}-0'.encode(), f'"{economy}-{copy}'.encode())
    return rows


def seconds_per_row(folder: Path) -> float:
    """Time a read of the folder, and print it."""
    seconds, (tables, findings) = timed(lambda: read_folder(folder, Settings(), Settings().rules()))
    findings.raise_errors()
    size = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
    print(
        f"  {len(tables.firms):6,} firms, {len(tables.market):10,} firm-days, {size:5,.0f} MB:"
        f" {seconds:.1f} s"
    )
    return seconds / len(tables.market)


def time_wide_file(long: Path, wide: Path) -> None:
    """Write the market caps with a column for each firm, and print the time to read them."""
    caps = pd.read_csv(long, usecols=["firm_id", "date", "market_cap"])
    caps.pivot(index="date", columns="firm_id", values="market_cap").to_csv(wide)
    seconds, market = timed(lambda: read_table(wide, "market"))
    print(f"  wide, {len(market):,} values, {wide.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s")


def main() -> None:
    print(f"Reading and checking CSV tables; {machine()}")
    with tempfile.TemporaryDirectory() as scratch:
        small = Path(scratch, "small")
        large = Path(scratch, "large")
        write_tables(simulate_world(BLUEPRINTS["demo"], seed=0).tables, small, "csv")
        time_wide_file(small / "market.csv", Path(scratch, "market.csv"))
        multiply(small, large)
        once = seconds_per_row(small)
        tenfold = seconds_per_row(large)
    print(f"  time per row at {COPIES} times the size: {tenfold / once:.2f} times")


if __name__ == "__main__":
    main()
