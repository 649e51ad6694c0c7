"""Checks that a sample supports the model asked for, and that the fit can be trusted.

Most checks return a list of notes: sentences that the user gets as warnings and in `Model.notes`.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from cri_lib._support.arrays import Flags, Floats, Ints, columns_in
from cri_lib._support.tempering import MAX_MOVES, MIN_ESS_SHARE
from cri_lib.errors import InputError
from cri_lib.intensity.breaks import INTERCEPT, Break
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.posterior import Posterior
from cri_lib.intensity.prior import Task, tamed
from cri_lib.intensity.smc.newton import peak_of, plain_particle
from cri_lib.intensity.smc.quadratic import Expansion

MIN_EVENTS = 5
COMFORTABLE_EVENTS_PER_CURVE = 5
_COLLINEAR = 1e-6  # share of a covariate's variance that the earlier ones leave unexplained
_WILD = 100  # robust standard deviations from the median


def independent_columns(design: Floats, names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Find the design's columns to keep, with a note on each constant or collinear covariate."""
    covariance = np.atleast_2d(np.cov(design, rowvar=False, bias=True))
    kept = [0]
    notes = []
    unexplained = covariance.copy()
    extremes = np.stack([design.min(axis=0), design.max(axis=0)])
    for j, name in enumerate(names, 1):
        if np.ptp(extremes[:, j]) <= 1e-12 * np.abs(extremes[:, j]).max():
            notes.append(
                f"Covariate {name} is {design[0, j]:g} throughout the sample and was dropped."
            )
        elif unexplained[j, j] < _COLLINEAR * covariance[j, j]:
            notes.append(f"Covariate {name} is collinear with those before it and was dropped.")
        else:
            kept.append(j)
            unexplained -= np.outer(unexplained[j], unexplained[j]) / unexplained[j, j]
    return kept, notes


def wild_values(
    design: Floats, names: Sequence[str], smooth: Collection[str], rows: pd.Index
) -> list[str]:
    """Warn of covariates with outliers extreme enough to determine their coefficients.

    Those in `smooth` are exempt, since their splines are flat in the tails.
    """
    notes = []
    for name, values in zip(names, columns_in(design[:, 1:]), strict=True):
        distance = np.abs(values - np.median(values)) / tamed(values).std()
        if name not in smooth and distance.max() > _WILD:
            worst = int(distance.argmax())
            notes.append(
                f"Covariate {name} lies over {_WILD} deviations from its median in"
                f" {np.sum(distance > _WILD):,} of the rows, as far as {values[worst]:g} at index"
                f" {rows[worst]}. So few rows can decide its curves. Correct or winsorise them, or"
                " give it a smooth effect."
            )
    return notes


def separating(risk: RiskSets, firm: Ints, names: Sequence[str]) -> list[str]:
    """Warn of covariates that separate the defaults from the survivors.

    Beyond some value of such a covariate, every row defaults within a period or within a year, so
    the likelihood cannot determine its coefficient.
    """
    found = {}
    for periods in {1, min(risk.horizons, round(1 / risk.period_length))}:
        failed = risk.event & (risk.survived < periods)
        safe = risk.survived >= periods
        if (defaults := firms_with_event(firm, failed)) < 2 * MIN_EVENTS or not safe.any():
            continue
        lowest = risk.design.min(axis=0, where=safe[:, None], initial=np.inf)
        highest = risk.design.max(axis=0, where=safe[:, None], initial=-np.inf)
        failures = risk.design[failed]
        for j, name in enumerate(names, 1):
            beyond = (failures[:, j] > highest[j]) | (failures[:, j] < lowest[j])
            # Failing firms often reach extreme values, so a continuous covariate must separate
            # nearly all defaults to be suspect. For a dummy, a quarter is enough.
            share = 0.25 if lowest[j] == highest[j] else 0.9
            if firms_with_event(firm[failed], beyond) >= max(MIN_EVENTS, share * defaults):
                found[name] = (
                    f"Covariate {name} separates the defaults: past some value of it, no row"
                    " survives. Its coefficient is then set by the prior alone. Check that it was"
                    " known on each row's date, or leave it out."
                )
    return list(found.values())


def early_gap(risk: RiskSets) -> list[str]:
    """Warn if the rows of defaulting firms stop well before their defaults."""
    counts = np.bincount(risk.survived[risk.event])
    if counts[0] > counts.max() / 3 or counts.max() - counts[0] < 2 * MIN_EVENTS:
        return []
    return [
        f"{counts[0] or 'No'} defaults fall in the first horizon, against {counts.max()} in horizon"
        f" {counts.argmax() + 1}: the rows of firms stop, or go blank, before they default. PDs for"
        " the first horizons are then too low. Carry each firm's last values forward to its"
        " default."
    ]


def firms_with_event(firm: Ints, event: Flags) -> int:
    """Count the firms with an event, since one event appears in a row for every horizon."""
    return len(np.unique(firm[event]))


def events_needed(columns: int) -> int:
    """Return the fewest events with which an intensity of this many columns is fitted at all."""
    return max(MIN_EVENTS, columns)


def check_defaults(defaults: int, columns: int) -> None:
    """Raise if there are so few defaults that the fit would only return the prior."""
    if defaults < events_needed(columns):
        raise InputError(
            f"Too few defaults to fit: {defaults} follow a complete row within the horizons and by"
            f" the end date, and a model with {columns - 1} covariates needs at least"
            f" {events_needed(columns)} ({COMFORTABLE_EVENTS_PER_CURVE * columns} to be"
            " dependable). Add firms or years, use fewer covariates, or check that events and"
            " panel share their firm ids."
        )


def thin_evidence(risk: RiskSets, firm: Ints, names: Sequence[str], events_are: str) -> list[str]:
    """Warn of too few events, overall or among the firms for which a covariate is not zero."""
    events = firms_with_event(firm, risk.event)
    wanted = COMFORTABLE_EVENTS_PER_CURVE * (1 + len(names))
    notes = []
    if events < wanted:
        notes.append(
            f"Only {events} {events_are} for {len(names)} covariates; about {wanted} are needed for"
            " dependable curves. Add firms or years, or use fewer covariates."
        )
    applies = risk.design[risk.event, 1:] != 0
    exited = firm[risk.event]
    rare = [n for j, n in enumerate(names) if firms_with_event(exited, applies[:, j]) < MIN_EVENTS]
    if rare:
        notes.append(
            f"Fewer than {MIN_EVENTS} {events_are} among the firms with non-zero {', '.join(rare)},"
            " so the data say little about those curves, which are shrunk toward no effect."
        )
    return notes


def usable_breaks(
    asked: Sequence[Break], risk: RiskSets, firm: Ints, names: Sequence[str], events_are: str
) -> tuple[tuple[Break, ...], list[str]]:
    """Keep the breaks that have enough events before and after, with a note on each other one.

    Only the rows in which the break's covariate is not zero count.
    """
    columns = [INTERCEPT, *names]
    usable = []
    notes = []
    for one in asked:
        applies = risk.event & (
            risk.design[:, columns.index(one.covariate)] != 0 if one.covariate in columns else False
        )
        before, after = (
            firms_with_event(firm, applies & side)
            for side in (risk.month <= one.month, risk.month > one.month)
        )
        if min(before, after) >= MIN_EVENTS:
            usable.append(one)
        else:
            notes.append(
                f"The break in {one.name} was left out: {before} {events_are} follow rows that it"
                f" applies to up to that month and {after} follow later ones, and each side needs"
                f" {MIN_EVENTS}."
            )
    return tuple(usable), notes


def poor_mixing(task: Task, posterior: Posterior, at_mean: Expansion, events_are: str) -> list[str]:
    """Warn if the sampler mixed badly, given the expansion about its particles' mean curves.

    The signs are few distinct particles, a last step that reached the limit on moves, or a
    likelihood clearly below the one that a step of Newton's method promises.
    """
    size = len(task.prior.form.sign)
    _, promised = peak_of(at_mean.total(), task.prior, plain_particle(task.risk, task.prior))
    shortfall = promised - at_mean.value
    # In a sound fit, the particles' mean is within about half a log point per parameter of the
    # maximum.
    lost = shortfall > 3 * size + 5
    stuck = (
        posterior.final_ess < MIN_ESS_SHARE * len(posterior.weights)
        or posterior.path["moves"].iloc[-1] == MAX_MOVES
    )
    if not (lost or stuck):
        return []
    return [
        f"The sampler mixed badly on {events_are} (final ESS {posterior.final_ess:.0f},"
        f" about {max(shortfall, 0):.0f} log points below the maximum), so do not rely on this"
        " fit. Winsorise extreme covariates, use fewer, or add particles."
    ]
