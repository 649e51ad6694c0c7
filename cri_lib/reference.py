"""Access to the reference tables that ship with the library, in `data/`.

They hold the rules for each economy and each calibration group (a set of economies that share one
model), the rating scale, vendors' column names and codes, and the accepted spellings of labels.
"""

import datetime
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, ValidationInfo, field_serializer, field_validator

from cri_lib._support.arrays import Flags
from cri_lib._support.options import Options
from cri_lib._support.storage import ROOT

DEFAULT, OTHER_EXIT = "default", "other_exit"
NO_EVENT = "no_event"
FINANCIAL = "financial"


@cache
def _table(name: str) -> pd.DataFrame:
    # Namibia's code is NA.
    return pd.read_csv(
        ROOT / "data" / f"{name}.csv", keep_default_na=False, na_values=[""], encoding="utf-8"
    )


class EconomyRules(Options):
    """The rules for one economy, as in the columns of `data/economies.csv`.

    The guide's page on settings explains each field.
    """

    group: str | None = None
    currency: str | None = None
    fx_close: Literal["tokyo", "london", "new_york"] = "london"
    rate_class: str = "others"
    euro_from: datetime.date | None = None
    own_size: bool = False
    ifrs_from: datetime.date | None = None
    stale_despite_volume: bool = False
    annual_only: str | None = None
    consolidated_only: str | None = None
    excluded_exchanges: str | None = None
    region: str | None = None


class GroupRules(Options):
    """The rules for one calibration group, as in the columns of `data/calibration_groups.csv`.

    The guide's page on settings explains each field.
    """

    currency: str = Field(default="USD", pattern="^[A-Z]{3}$")
    aggregate_dtd: bool = True
    standardise_rate: bool = True
    index_return_tail: float = Field(default=0.0, ge=0, lt=0.5)
    financial_dummy: bool = False
    leave_out: str = ""


@cache
def _rows_of(name: str, kind: type[Options]) -> dict[str, dict[str, Any]]:
    table = _table(name)
    rows = table.set_index(table.columns[0])[list(kind.model_fields)].iterrows()
    return {key: dict(kind(**row.dropna().to_dict())) for key, row in rows}


def _changed(name: str, changes: Mapping[str, Options], kind: type[Options]) -> pd.DataFrame:
    """Return the named reference table with the user's changes and additions applied."""
    rows = dict(_rows_of(name, kind))
    for key, given in changes.items():
        rows[key] = dict(kind(**rows.get(key, {}) | given.model_dump(exclude_unset=True)))
    return pd.DataFrame.from_dict(rows, "index")


class EconomyOptions(Options):
    """The user's changes to `data/calibration_groups.csv` and `data/economies.csv`."""

    groups: dict[str, GroupRules] = Field(
        default={},
        description=(
            "Changes and additions to the table of calibration groups: {nordic: {currency: EUR}}"
        ),
    )
    economies: dict[str, EconomyRules] = Field(
        default={},
        description=(
            "Changes and additions to the table of economies: {BMU: {group: north_america}}"
        ),
    )

    @field_validator("groups")
    @classmethod
    def _fit_for_file_names(cls, given: dict[str, GroupRules]) -> dict[str, GroupRules]:
        for name in given:
            if not re.fullmatch("[a-z][a-z0-9_]*", name) or name == "index":
                raise ValueError(
                    f"'{name}' will name a file, so use lower-case letters, digits and _, and not"
                    " 'index'"
                )
        return given

    @field_validator("economies")
    @classmethod
    def _known_names(
        cls, given: dict[str, EconomyRules], info: ValidationInfo
    ) -> dict[str, EconomyRules]:
        groups = group_names(info.data)
        for code, rules in given.items():
            if plain_words(code) not in vocabulary("economy"):
                raise ValueError(f"'{code}' is not an ISO country code")
            if rules.group is not None and rules.group not in groups:
                raise ValueError(
                    f"the calibration groups are {', '.join(groups)}; the groups setting adds"
                    " others"
                )
        return {vocabulary("economy")[plain_words(code)]: rules for code, rules in given.items()}

    @field_serializer("economies", "groups")
    def _changes_only(self, given: dict[str, Options]) -> dict[str, Any]:
        return {
            code: rules.model_dump(mode="json", exclude_unset=True) for code, rules in given.items()
        }

    def all_economies(self) -> pd.DataFrame:
        """Return every economy's rules, including economies that are in no calibration group."""
        table = _changed("economies", self.economies, EconomyRules)
        return table.astype({"euro_from": "datetime64[us]", "ifrs_from": "datetime64[us]"})

    def rules(self) -> pd.DataFrame:
        """Return a row per economy in a calibration group, with its own and its group's rules."""
        groups = _changed("calibration_groups", self.groups, GroupRules).rename(
            columns={"currency": "group_currency"}
        )
        table = self.all_economies().join(groups, on="group", how="inner").rename_axis("economy")
        return table.assign(currency=table["currency"].fillna(table["group_currency"]))


def calibration_groups() -> pd.DataFrame:
    """Return one row per calibration group, with the rules that its economies share."""
    return _table("calibration_groups").set_index("group")


def group_name(group: str) -> str:
    """Return a calibration group's name for display, such as "North America"."""
    return calibration_groups()["name"].get(group, group)


def group_names(settings: Mapping[str, Any]) -> list[str]:
    """List the built-in calibration groups, followed by any that the `groups` setting adds."""
    return list(dict.fromkeys([*calibration_groups().index, *settings.get("groups", {})]))


def usual_breaks(group: str) -> list[dict[Any, Any]]:
    """Return the structural breaks that `data/breaks.csv` lists for a calibration group."""
    return _table("breaks").query("group == @group").drop(columns="group").to_dict("records")


def rating_scale() -> pd.DataFrame:
    """Return the published scale that maps one-year PDs to implied ratings.

    Returns:
        A table indexed by `rating`, from AAA down to C, with these columns.

        - `position`, the rating's place on the axis along which default rates are smoothed. It
          rises as ratings worsen, and is not always in steps of one.
        - `observed_bp`, the rating's observed default rate in basis points, or NaN where the scale
          gives none.
        - `upper_bp`, the upper bound on the rating's one-year PDs, in basis points.

    Example:
        >>> print(rating_scale().loc["AAA", "upper_bp"])
        0.74
    """
    return _table("rating_scale").set_index("rating")


def market_levels() -> pd.Series:
    """Return the median year-end market cap of US non-financial listed firms, in dollars."""
    return 1e6 * _table("market_levels").set_index("year")["median_cap_millions"]


def bank_failures() -> pd.DataFrame:
    """Return the listed US banks that regulators closed.

    The columns are `firm_id` (the SEC's central index key, or CIK), `date`, `type` and `name`.
    """
    return _table("bank_failures").astype({"firm_id": "str", "date": "datetime64[us]"})


def public_files() -> pd.DataFrame:
    """Return one row per file of the public data sets, with its address and checksum."""
    return _table("public_data").copy()


def us_sources() -> pd.DataFrame:
    """Return the `url`, size in `megabytes` and `terms` of each source of `cri fetch us`."""
    return _table("us_sources").set_index("source")


def screener_labels(field: str) -> pd.Series:
    """Return the map from the Nasdaq stock screener's sector or industry labels to ours."""
    return _table("screener_labels").query("field == @field").set_index("label")["ours"]


def sec_concepts() -> pd.DataFrame:
    """Return the formulas that compute statement columns from XBRL concepts.

    Each row has a `taxonomy`, a statement `column` and a `formula`. Preferred formulas come first.
    """
    return _table("sec_concepts")


def vendor_columns(table: str) -> pd.DataFrame:
    """Return the headers that vendors use for a table's columns, preferred ones first."""
    return _table("vendor_columns").query("table == @table or table == 'any'")


def decode(scheme: str, code: int) -> pd.Series | None:
    """Look up the `label` and `industry` of a vendor's numeric code, or None if it is unknown.

    The table lists ranges of codes. Where ranges overlap, the later row is the more specific.
    """
    rows = _table("vendor_codes").query("scheme == @scheme and first <= @code <= last")
    return rows.iloc[-1] if len(rows) else None


@cache
def vendor_values(vendor: str, column: str) -> dict[str, str | None]:
    """Return the map from a vendor's letter codes in a column to our labels."""
    rows = _table("vendor_values").query("vendor == @vendor and column == @column")
    return dict(zip(rows["value"], rows["label"], strict=True))


def plain_words(text: str) -> str:
    """Normalise text to lower-case words separated by single spaces, for comparison.

    This makes 'Consumer, Non-cyclical' equal to 'consumer non cyclical'.
    """
    return re.sub(r"[\W_]+", " ", text.casefold()).strip()


def on_excluded_exchange(exchanges: pd.Series, excluded: pd.Series) -> Flags:
    """Flag each exchange that is among the `|`-separated names in the same row of `excluded`."""
    pairs = pd.DataFrame({"exchange": exchanges.to_numpy(), "names": excluded.to_numpy()})
    found = np.zeros(len(pairs), dtype=bool)
    for (exchange, names), rows in pairs.dropna().groupby(list(pairs)).groups.items():
        found[rows] = plain_words(exchange) in map(plain_words, names.split("|"))
    return found


@cache
def vocabulary(field: str) -> dict[str, str]:
    """Map every accepted spelling of a field's labels, in `plain_words`, to the standard label."""
    if field == "economy":
        countries = _table("countries").itertuples(index=False)
        spellings = {
            plain_words(str(text)): row.code
            for row in countries
            for text in (*row, f"{row.number:03d}")
        }
        return {**spellings, "uk": "GBR"}
    rows = _table("labels").query("field == @field").fillna("")
    return {
        plain_words(spelling): label
        for label, others in zip(rows["label"], rows["other_spellings"], strict=True)
        for spelling in [label, *filter(None, others.split("|"))]
    }


def event_classes(types: pd.Series) -> pd.Series:
    """Classify each event type as `default` or `other_exit`; an unknown type gives a blank."""
    class_of = _table("labels").query("field == 'type'").set_index("label")["belongs_to"]
    return (
        types.astype(str).map(plain_words, na_action="ignore").map(vocabulary("type")).map(class_of)
    )
