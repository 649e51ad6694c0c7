"""Sharing delta among like firms, which steadies it (report 3.2, second stage)."""

import pandas as pd

from cri_lib.lookup import carried_to
from cri_lib.reference import FINANCIAL

MIN_POOL = 10
POOLINGS = ("sector", "financial")


def pool_deltas(months: pd.DataFrame, pooling: str) -> pd.DataFrame:
    """A row per `group`, `sector` and `date`, from firm-months with their `own_delta`.

    `delta` is the mean of the pool's `estimates`, or of the whole group's if the pool has fewer than ten,
    or blank if the group has too; `source` says which.
    """
    pool = months["sector"] if pooling == "sector" else months["sector"] == FINANCIAL
    in_pool = months["own_delta"].groupby([months["group"], pool, months["date"]])
    in_group = months["own_delta"].groupby([months["group"], months["date"]])
    estimates, group_is_enough = in_pool.transform("count"), in_group.transform("count") >= MIN_POOL
    fallback = in_group.transform("mean").where(group_is_enough)
    source = pd.Series("none", months.index).mask(group_is_enough, "group").mask(estimates >= MIN_POOL, "pool")
    keys = ["group", "sector", "date"]
    pooled = months[keys].assign(
        delta=in_pool.transform("mean").where(estimates >= MIN_POOL, fallback),
        estimates=estimates,
        source=source,
    )
    return pooled.drop_duplicates(keys).sort_values(keys, ignore_index=True)


def saved_deltas(saved: pd.DataFrame, months: pd.DataFrame) -> pd.DataFrame:
    """Deltas for new firm-months: the last saved ones, or the group's mean for a sector that had no firms."""
    keys = ["group", "sector", "date"]
    saved = carried_to(saved, keys[:2], months["date"].max())
    unseen = (
        months[keys].drop_duplicates().merge(saved[keys], how="left", indicator=True).query("_merge == 'left_only'")
    )
    means = saved.groupby(["group", "date"], as_index=False)["delta"].mean()
    return pd.concat([saved, unseen[keys].merge(means).assign(estimates=0, source="group")], ignore_index=True)
