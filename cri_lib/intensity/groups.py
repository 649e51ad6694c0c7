"""Fitting one model for each calibration group (report 3.3).

A calibration group is a set of economies whose firms are pooled in one model. They share most
coefficients, but the interest rate and the size level can have separate ones for some economies.
Each of those becomes a covariate like `rate_USA`, which is zero for firms elsewhere.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from cri_lib._support.arrays import positions
from cri_lib._support.checks import firm_rows, refuse_rows
from cri_lib._support.parallel import each
from cri_lib.covariates.names import (
    AGGREGATE_DTDS,
    COVARIATES,
    FIRM_SPECIFIC,
    FROM_STATEMENTS,
    columns_of,
    covariates_in,
)
from cri_lib.errors import READY_MODEL, FitWarning, InputError
from cri_lib.intensity.breaks import INTERCEPT
from cri_lib.intensity.calibration import checked_options, fit
from cri_lib.intensity.model import Model
from cri_lib.intensity.model_file import FitOptions
from cri_lib.intensity.options import CalibrationOptions, names_left_out
from cri_lib.intensity.selection import select
from cri_lib.reference import FINANCIAL, usual_breaks
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.lives import known_by

_OF_STATEMENTS = [name for measure in FROM_STATEMENTS for name in columns_of(measure)]


def _classes(rules: pd.DataFrame) -> dict[str, pd.Series]:
    """Label each economy by the coefficient that it uses, for the rate and for the size level."""
    own_size = pd.Series(rules.index, rules.index).where(rules["own_size"], "others")
    return {"rate": rules["rate_class"], "size_level": own_size}


def with_economy_terms(
    panel: pd.DataFrame, rules: pd.DataFrame, names: Iterable[str]
) -> pd.DataFrame:
    """Add the economy-specific covariates that a model uses, such as `rate_USA`.

    In a calibration group of several economies, the interest rate and the size level can have a
    separate coefficient for some of them. Such a covariate equals `rate` or `size_level` for firms
    in those economies, and zero for all others.

    Args:
        panel: A table of covariates with the column `economy`, and `rate` or `size_level` where
            `names` calls for them.
        rules: The table of rules by economy, from `settings.rules()`.
        names: The covariates wanted, usually `Model.covariates`. Those that are not
            economy-specific, or that `panel` already has, are ignored.

    Returns:
        A copy of `panel` with the added columns, ready for `Model.predict`.

    Chapters 3d and 3e show it in use.
    """
    columns = {}
    for base, classes in _classes(rules).items():
        for name in (name for name in names if name.startswith(f"{base}_") and name not in panel):
            economies = classes.index[classes == name.removeprefix(f"{base}_")]
            columns[name] = panel[base].where(panel["economy"].isin(economies), 0.0)
    return panel.assign(**columns)


def group_covariates(
    rules: pd.DataFrame, with_statements: bool = True, leave_out: Sequence[str] = ()
) -> list[str]:
    """List the report's covariates for a group whose firms are in the economies of `rules`."""
    group = rules.iloc[0]
    names = []
    by_class = _classes(rules)
    unwanted = names_left_out(group["leave_out"])
    unwanted += [] if group["aggregate_dtd"] else AGGREGATE_DTDS
    unwanted += [column for name in leave_out for column in columns_of(name)]
    if not with_statements:
        unwanted += [*AGGREGATE_DTDS, *_OF_STATEMENTS]
    for name in (name for name in COVARIATES if name not in unwanted):
        classes = set(by_class.get(name, []))
        if len(classes) > 1:
            names += [f"{name}_{one}" for one in sorted(classes - {"none"})]
        elif classes != {"none"}:
            names.append(name)
    return [*names, FINANCIAL] if group["financial_dummy"] and FINANCIAL not in unwanted else names


def _fit_group(
    rows: pd.DataFrame,
    events: pd.DataFrame,
    end: pd.Timestamp,
    options: FitOptions,
    per_year: int,
    selected: bool,
    earlier: Model | None,
    recursive: bool,
) -> Model | str:
    if earlier and earlier.end > end:
        return (
            f"The model to update ends on {earlier.end:%Y-%m-%d}, after these data do. Give later"
            " data, or unset update_from."
        )
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            if selected:
                return _fit_selected(rows, events, end, per_year, options, earlier, recursive)
            return fit(rows, events, end, per_year, options, earlier, recursive=recursive)
    except InputError as error:
        return str(error)


def group_sample(
    group: str, panel: pd.DataFrame, cleaned: Cleaned, options: CalibrationOptions
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Timestamp, FitOptions]:
    """Gather what is needed to fit one group: its rows, events, last date and fit options."""
    rows = panel[panel["group"] == group]
    rules = options.rules()
    end = options.end(cleaned)
    fit_options = _fit_options(group, rows, cleaned, options)
    events = known_by(cleaned.events, end)
    last_month = cleaned.firms.groupby("group")["last_month"].max()[group]
    rows = with_economy_terms(rows, rules, fit_options.covariates)[
        ["firm_id", "date", *fit_options.covariates]
    ]
    return (
        rows,
        events[events["firm_id"].isin(rows["firm_id"].unique())],
        min(end, last_month),
        fit_options,
    )


def fit_groups(
    groups: Sequence[str],
    panel: pd.DataFrame,
    cleaned: Cleaned,
    options: CalibrationOptions,
    earlier: Mapping[str, Model] | None = None,
    *,
    recursive: bool = True,
) -> tuple[dict[str, Model], dict[str, str]]:
    """Fit the named groups, without giving warnings: each model keeps its caveats in `notes`.

    Returns the models by group, and the reason for each group that could not be fitted.
    """
    tasks = (
        (
            *group_sample(group, panel, cleaned, options),
            cleaned.periods_per_year,
            options.automatic_selection,
            (earlier or {}).get(group),
            recursive,
        )
        for group in groups
    )
    found = dict(zip(groups, each("groups", _fit_group, tasks, len(groups)), strict=True))
    models = {group: model for group, model in found.items() if isinstance(model, Model)}
    return models, {group: why for group, why in found.items() if isinstance(why, str)}


def _fit_selected(
    rows: pd.DataFrame,
    events: pd.DataFrame,
    end: pd.Timestamp,
    per_year: int,
    offered: FitOptions,
    earlier: Model | None,
    recursive: bool,
) -> Model:
    """Fit the specification that `select` chooses, and record that choice in the model's notes."""
    chosen = select(rows, events, offered.covariates, end, per_year)
    lists = {
        field: tuple(name for name in getattr(offered, field) if name in chosen.covariates)
        for field in ("covariates", "nonpositive", "long_run", "smooth")
    }
    rows = rows[rows["date"] >= chosen.start] if chosen.start else rows
    model = fit(
        rows,
        events,
        end,
        per_year,
        offered.model_copy(update={**lists, "breaks": chosen.breaks}),
        earlier,
        recursive=recursive,
    )
    note = (
        f"Automatic selection kept {', '.join(chosen.covariates) or 'no covariate'}, with"
        f" {' and '.join(f'a step in {one.name}' for one in chosen.breaks) or 'no break'}, on the"
        f" rows from {rows['date'].min():%Y-%m-%d}."
    )
    return replace(model, notes=(note, *model.notes))


def own_covariates(rows: pd.DataFrame, cleaned: Cleaned, options: CalibrationOptions) -> list[str]:
    """List the covariates in `rows` that the report's rules do not cover, such as a user's own.

    Those that are entirely blank, or that the setting `leave_out` names, are omitted.
    """
    others = {column for name in options.leave_out for column in (name, *columns_of(name))}
    others |= {*COVARIATES, FINANCIAL} if cleaned.report_rules else set()
    return [name for name in covariates_in(rows) if name not in others and rows[name].notna().any()]


def _fit_options(
    group: str, rows: pd.DataFrame, cleaned: Cleaned, options: CalibrationOptions
) -> FitOptions:
    own = own_covariates(rows, cleaned, options)
    names = own
    usual = []
    if cleaned.report_rules:
        # If a group has too few statements, chapter 3c has warned and set their covariates to zero.
        with_statements = rows.filter(_OF_STATEMENTS).ne(0).any(axis=None)
        absent = {*COVARIATES, FINANCIAL}.difference(covariates_in(rows))
        rules = options.rules().loc[rows["economy"].unique()]
        names = [*group_covariates(rules, with_statements, [*options.leave_out, *absent]), *own]
        # A group's standard break is dropped with its covariate. For a user's break, a missing
        # covariate is an error.
        usual = [one for one in usual_breaks(group) if one["covariate"] in (INTERCEPT, *names)]
    signed = ["cash", "current_ratio", "net_income", *(["dtd"] if options.constrain_dtd else [])]
    try:
        return checked_options(
            covariates=names,
            nonpositive=[
                column for measure in signed for column in columns_of(measure) if column in names
            ],
            long_run=[name for name in names if name == FINANCIAL],
            smooth=[
                name
                for name in names
                if options.smooth_effects and (name in own or name.startswith(tuple(FIRM_SPECIFIC)))
            ],
            breaks=options.breaks.get(group, usual),
            horizons=-(-options.horizons * cleaned.periods_per_year // 12),
            **options.model_dump(
                include={"seed", "particles", "sampler", "prior_deviation", "frailty"}
            ),
        )
    except InputError as error:
        raise InputError(f"{group}: {error}") from None


def labelled(panel: pd.DataFrame, cleaned: Cleaned) -> pd.DataFrame:
    """Check a panel that a notebook cell may have edited, and restore its `economy` and `group`."""
    rows = firm_rows(panel, "panel")
    if rows.empty or not covariates_in(rows):
        raise InputError("panel has no rows, or no column of numbers. Keep at least one covariate.")
    advice = "is not a firm of this run. Add firms to the input tables."
    refuse_rows(
        rows, "panel", "firm_id", positions(rows["firm_id"], cleaned.firms["firm_id"]) < 0, advice
    )
    labels = cleaned.firms.set_index("firm_id")
    rows = rows.assign(
        **{
            name: rows["firm_id"].map(labels[name])
            for name in ("economy", "group")
            if name not in rows
        }
    )
    advice = (
        "is not a calibration group of this run. Regroup economies with the settings economies and"
        " groups."
    )
    refuse_rows(rows, "panel", "group", ~rows["group"].isin(labels["group"].unique()), advice)
    return rows


def calibrate_groups(
    panel: pd.DataFrame,
    cleaned: Cleaned,
    options: CalibrationOptions,
    earlier: Mapping[str, Model] | None = None,
) -> dict[str, Model]:
    """Fit a forward-intensity model for each calibration group (report 3.3).

    A calibration group is a set of economies that share one model. Each model's caveats are given
    as a `FitWarning`, and kept in its `notes`.

    Args:
        panel: A row per `firm_id` and `date` (a period end), such as
            `Run.panels.calibration_panel`. Every numeric column that is not a row label or a PD is
            a covariate, unless the settings or the group's rules leave it out.
        cleaned: The cleaned tables, which supply the firms and their defaults and other exits.
        options: The run's settings, such as `horizons`, `particles`, `seed` and `breaks`.
        earlier: Earlier models by group. A group that has one is updated from it, as by
            `update_model`, unless its covariates, breaks or options have changed.

    Returns:
        A dict with the `Model` of each group, by the group's name. A group that cannot be fitted,
        usually for too few defaults, is left out with a warning.

    Raises:
        InputError: If no group can be fitted.

    Chapter 3d shows it in use.
    """
    panel = labelled(panel, cleaned)
    groups = sorted(panel["group"].unique())
    for group in groups:
        # Check every group's settings before any slow fit starts.
        _fit_options(group, panel[panel["group"] == group], cleaned, options)
    models, refused = fit_groups(groups, panel, cleaned, options, earlier)
    if not models:
        raise InputError(
            "\n".join([*(f"{group}: {why}" for group, why in refused.items()), READY_MODEL])
        )
    notes = [f"{group}: No model and no PDs. {why}" for group, why in refused.items()]
    for note in notes + [
        f"{group}: {note}" for group, model in models.items() for note in model.notes
    ]:
        warnings.warn(note, FitWarning, stacklevel=2)
    return models


def refit_with_next_seed(
    panel: pd.DataFrame, cleaned: Cleaned, options: CalibrationOptions, models: Mapping[str, Model]
) -> dict[str, Model]:
    """Fit some groups again with another random seed, to show the size of Monte Carlo error.

    The second fit uses the run's `seed` plus one, and at most 250 particles.

    Args:
        panel: The covariates that `models` were fitted to.
        cleaned: The cleaned tables, with the events that they were fitted to.
        options: The run's settings. `second_seed` says which groups to fit again: "none", "all", or
            the "smallest" by number of defaults.
        models: The `Model` of each group from the first fit.

    Returns:
        A dict with a second `Model` for each of the chosen groups, by the group's name.

    Chapter 3d shows it in use.
    """
    by_size = sorted(models, key=lambda group: models[group].counts["defaults"])
    chosen = {"none": [], "smallest": by_size[:1], "all": list(models)}[options.second_seed]
    reseeded = options.model_copy(
        update={"seed": options.seed + 1, "particles": min(options.particles, 250)}
    )
    return fit_groups(chosen, labelled(panel, cleaned), cleaned, reseeded)[0]
