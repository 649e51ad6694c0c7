"""Go from a folder of input files to PDs one step at a time, without a run folder.

The steps are `read_folder`, `clean`, `covariate_panel`, `calibrate_groups` and `predict_pds`. Each
takes the result of the one before, and accepts settings as keyword arguments.
"""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import pandas as pd

from cri_lib._support import checks
from cri_lib.covariates.options import CovariateOptions
from cri_lib.covariates.panel import build_panels
from cri_lib.errors import DataWarning, InputError
from cri_lib.inputs import folder as folders
from cri_lib.inputs.consistency import of_known_firms
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.inputs.schema import PD_COLUMNS, InputTables
from cri_lib.inputs.value_checks import warn_of
from cri_lib.intensity import groups
from cri_lib.intensity.model import Model
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.measures.ready_made import groups_of, ready_made
from cri_lib.measures.scoring import under_listed_ids, unguarded_pds
from cri_lib.merton.definition import Formula
from cri_lib.merton.from_tables import distances
from cri_lib.merton.options import DtdOptions
from cri_lib.reference import EconomyOptions
from cri_lib.treatment import cleaning
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.options import TreatmentOptions
from cri_lib.workflow.choices import PRESETS
from cri_lib.workflow.settings import Settings, resolve

_RULES = set(EconomyOptions.model_fields)
# The settings that each step uses, in addition to the rules for economies.
_USED = {
    "read_folder": {*ReadOptions.model_fields},
    "clean": {*TreatmentOptions.model_fields},
    "covariate_panel": {*DtdOptions.model_fields, *CovariateOptions.model_fields},
    "calibrate_groups": (
        {*CalibrationOptions.model_fields} - {*CovariateOptions.model_fields, "second_seed"}
        | {"calibration_end"}
    ),
    "predict_pds": set[str](),
}


def _step_settings(
    step: str, settings: Settings | None, changes: Mapping[str, Any], source: Any = None
) -> tuple[Settings, dict[str, str]]:
    """Resolve a step's settings, and warn of any in `changes` that the step does not use.

    A preset travels from step to step in the `attrs` of a table. This reads it from the `source`
    table, and returns the settings with the `attrs` that the step's result should carry.
    """
    preset = {
        name: value
        for name, value in {**getattr(source, "attrs", {}), **changes}.items()
        if name == "preset"
    }
    chosen = (
        resolve({**preset, **changes})
        if settings is None
        else resolve(changes, settings)
        if changes
        else settings
    )
    for name in (name for name in changes if name not in {*_USED[step], *_RULES, "preset"}):
        users = [other for other, used in _USED.items() if name in used]
        remedy = f"Give it to {users[0]}." if users else "Leave it out."
        warnings.warn(
            f"{step} does not use the setting {name}, so it has no effect here. {remedy}",
            DataWarning,
            3,
        )
    return chosen, preset


def read_folder(
    folder: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    bad_cells_file: str | os.PathLike[str] | None = None,
    **changes: Any,
) -> InputTables:
    """Read and validate a folder of input tables, with all the checks of `cri check`.

    Args:
        folder: The folder that holds the tables `firms`, `market`, `events` and `macro`, and any
            optional ones such as `statements`.
        settings: A run's `Run.settings`, to use instead of the default settings.
        bad_cells_file: The path of a CSV file in which to list the cells that could not be read and
            were treated as missing. It is written only if there are such cells.
        **changes: Individual settings for reading, such as `rate_unit="percent"`. A `preset`, such
            as "us", is stored with the result, so that the later steps follow it too.

    Returns:
        An object with each table as an attribute, such as `tables.firms`, to pass to `clean`. If
        there are more firms than the setting `firms_at_once`, the table `market` stays on disk and
        is not loaded into memory.

    Example:
        >>> tables = read_folder("tables")
        >>> list(tables.events.columns)
        ['firm_id', 'date', 'type']
    """
    chosen, preset = _step_settings("read_folder", settings, changes)
    tables, findings = folders.read_folder(Path(folder).expanduser(), chosen, chosen.rules())
    findings.list_bad_cells(Path(bad_cells_file) if bad_cells_file else None)
    findings.settle()
    cast(InputTables, tables).firms.attrs = preset
    return cast(InputTables, tables)


def clean(tables: InputTables, settings: Settings | None = None, **changes: Any) -> Cleaned:
    """Apply the report's data treatment to statements, prices, events and mergers.

    The rules are those of report sections 2.4 and 3.1, and chapter 3a explains them. A firm that
    returns after an exit is treated as a new firm, with an id such as `A#2`.

    Args:
        tables: The result of `read_folder`.
        settings: A run's `Run.settings`, to use instead of the default settings.
        **changes: Individual settings for cleaning, such as `point_in_time=True`.

    Returns:
        An object to pass to `covariate_panel`. These attributes are the most useful.

        - `exits`: the defaults and other exits that count, with `firm_id`, `date` and `type`.
        - `end`: the last month end that the prices cover.
        - `audit`: a table of what each rule changed.

    Example:
        >>> cleaned = clean(tables, point_in_time=True)
        >>> sorted(cleaned.exits["type"].unique())
        ['default', 'other_exit']
    """
    checks.require_kind(tables, "tables", InputTables, "Give what read_folder returns.")
    chosen, preset = _step_settings("clean", settings, changes, tables.firms)
    cleaned = cleaning.clean(of_known_firms(tables), chosen)
    cleaned.firms.attrs = preset
    return cleaned


def covariate_panel(
    cleaned: Cleaned,
    settings: Settings | None = None,
    *,
    formula: Formula | None = None,
    **changes: Any,
) -> pd.DataFrame:
    """Build the report's sixteen covariates for every firm and month end.

    This includes estimating each firm's distance to default (DTD). See report sections 2.1, 3.1 and
    3.2, and chapters 3b and 3c.

    Args:
        cleaned: The result of `clean`.
        settings: A run's `Run.settings`, to use instead of the default settings.
        formula: A function to compute DTD instead of the report's estimator. It takes and returns
            the same as `naive_dtd`.
        **changes: Individual settings for DTD and the covariates, such as `level_months=6` or
            `long_term_share=1`.

    Returns:
        A DataFrame with one row per firm and month end, to pass to `calibrate_groups`. As in the
        report's calibration sample, the months in which a firm is under the special treatment for
        mergers are left out.

        - `firm_id`, `date` and `economy`.
        - `financial`: whether the firm is a financial firm.
        - One column for each covariate, such as `dtd_level`, after winsorisation.

    Example:
        >>> panel = covariate_panel(cleaned, delta=0.5, level_months=6)
        >>> list(panel.filter(like="dtd_").columns[-2:])
        ['dtd_level', 'dtd_trend']
    """
    checks.require_kind(cleaned, "cleaned", Cleaned, "Give what clean returns.")
    chosen, preset = _step_settings("covariate_panel", settings, changes, cleaned.firms)
    if preset != cleaned.firms.attrs and PRESETS[chosen.preset].keys() & _USED["clean"] - _RULES:
        caveat = (
            f"The tables are cleaned already, so the preset {chosen.preset} applies in part."
            " Give it to clean."
        )
        warn_of([caveat])
    panels, transforms = build_panels(cleaned, distances(cleaned, chosen, formula), chosen)
    warn_of(transforms.dropped() + panels.blanks())
    rows = panels.calibration_panel.drop(
        columns=["group", "in_merger", "replaceable", "imputed"], errors="ignore"
    )
    panel = under_listed_ids(rows, cleaned.firms)
    panel.attrs = preset
    return panel


@checks.takes_frames
def calibrate_groups(
    panel: pd.DataFrame,
    events: pd.DataFrame,
    settings: Settings | None = None,
    *,
    end: Any,
    **changes: Any,
) -> dict[str, Model]:
    """Fit a forward-intensity model for each calibration group, as chapter 3d does.

    A calibration group is a set of economies that share one model. A firm may return to the panel
    after an exit, and then counts as a new firm.

    Args:
        panel: One row per firm and month, quarter or year, with `firm_id`, `date` and the
            covariates. A panel from `covariate_panel` is fitted with the report's groups, sign
            constraints and structural breaks. Any other panel is split by its column `group`, or
            forms a single group called "all" if it has no such column.
        events: One row per exit, with `firm_id`, `date` and `type` ("default", "other_exit", or a
            named kind such as "bankruptcy").
        settings: A run's `Run.settings`, to use instead of the default settings.
        end: The last date up to which the events are complete.
        **changes: Individual settings for calibration, such as `leave_out` (covariates to omit) or
            `horizons` (the number of months ahead to fit).

    Returns:
        A dict from the name of each calibration group to its fitted `Model`.

    Example:
        >>> few = panel[["firm_id", "date", "dtd_level", "size_level"]]
        >>> models = calibrate_groups(
        ...     few, cleaned.exits, end=cleaned.end, horizons=12, particles=50
        ... )
        >>> models["all"].covariates
        ('dtd_level', 'size_level')
    """
    chosen, _ = _step_settings("calibrate_groups", settings, changes, panel)
    table, notes = ready_made(panel, events, checks.one_date(end, "end"), chosen)
    warn_of(notes)
    return groups.calibrate_groups(table.rows, table, chosen)


@checks.takes_frames
def predict_pds(
    models: Mapping[str, Model],
    panel: pd.DataFrame,
    settings: Settings | None = None,
    **changes: Any,
) -> pd.DataFrame:
    """Compute PDs for each row of a panel, with the model of the row's calibration group.

    Unlike a full run, this does not fill in missing covariates, so a row that lacks one gets no
    PDs.

    Args:
        models: A dict of models by group, from `calibrate_groups` or `Run.models`.
        panel: `firm_id`, `date` and the covariates, laid out like the panel that the models were
            fitted to.
        settings: A run's `Run.settings`. It is needed only if that run assigned economies to groups
            differently from the default.
        **changes: The individual settings `economies` and `groups`.

    Returns:
        A DataFrame with the same rows and index as `panel`, and these columns.

        - `firm_id` and `date`.
        - `pd_1m`, `pd_3m`, `pd_6m`, `pd_12m`, `pd_24m`, `pd_36m`, `pd_48m` and `pd_60m`: cumulative
          PDs as probabilities. A quarterly or annual model gives NaN at the horizons that are
          shorter than its period.

    Example:
        >>> own = predict_pds(models, few).dropna()
        >>> bool((own["pd_12m"] > own["pd_1m"]).all())
        True
    """
    chosen, _ = _step_settings("predict_pds", settings, changes, panel)
    checks.require_kind(models, "models", Mapping, "Give models by group, such as {'all': model}.")
    checks.require_columns(panel, "panel", ["firm_id", "date"])
    rows = panel.assign(group=groups_of(panel, chosen), replaceable=False)
    rows = rows.assign(economy=rows.get("economy", ""))
    if len(rows) and not rows["group"].isin(list(models)).any():
        raise InputError(
            f"The models are for {', '.join(models)}, and no row is. Give rows like those fitted."
        )
    return unguarded_pds(rows, pd.DataFrame(), models, chosen.rules())[
        ["firm_id", "date", *PD_COLUMNS]
    ]
