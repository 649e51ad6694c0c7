"""Building the estimation sample from a panel and its events.

This selects the usable rows, builds each intensity's risk sets, and checks that the data can
support the model. Covariates and breaks that they cannot support are left out, with a note.
"""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support.arrays import Ints
from cri_lib.errors import InputError
from cri_lib.intensity.breaks import Break
from cri_lib.intensity.model import design_matrix
from cri_lib.intensity.model_file import FitOptions
from cri_lib.intensity.outcomes import RiskSets, follow_firms, risk_sets
from cri_lib.intensity.sample_checks import (
    check_defaults,
    early_gap,
    events_needed,
    firms_with_event,
    independent_columns,
    separating,
    thin_evidence,
    usable_breaks,
    wild_values,
)
from cri_lib.intensity.shapes import Shape, with_splines
from cri_lib.intensity.splines import learn_shapes
from cri_lib.reference import DEFAULT, OTHER_EXIT

EVENTS_ARE = {DEFAULT: "defaults", OTHER_EXIT: "other exits"}


@dataclass(frozen=True)
class Sample:
    """The data to which a model is fitted. The rows are in order of month.

    Attributes:
        covariates: The names of the covariates that the data support.
        firm: The number of each row's firm.
        risks: By intensity, the risk sets. Their covariates are already transformed by `shapes`.
        breaks: By intensity, the structural breaks that the data support.
        periods: By intensity, the periods at which to make recursive estimates.
        counts: The numbers of rows, firms and events, as in `Model.counts`.
        notes: Caveats to warn of.
        shapes: By intensity and covariate, the splines of the smooth effects.
    """

    covariates: tuple[str, ...]
    firm: Ints
    risks: dict[str, RiskSets]
    breaks: dict[str, tuple[Break, ...]]
    periods: dict[str, Ints]
    counts: dict[str, int]
    notes: list[str]
    shapes: dict[str, dict[str, Shape]]


def sample_of(
    panel: pd.DataFrame, events: pd.DataFrame, end: pd.Timestamp, per_year: int, options: FitOptions
) -> Sample:
    """Build the sample of complete rows whose firm is at risk for a whole period before `end`."""
    outcomes = follow_firms(panel, events, end, per_year)
    in_sample = outcomes.observable >= 1
    at_risk = in_sample & (outcomes.exit_period >= 1)
    design = design_matrix(panel if at_risk.all() else panel.loc[at_risk], options.covariates)
    blank = np.isnan(design)
    complete = ~blank.any(axis=1)
    for name in compress(
        options.covariates, np.ravel(blank[:, 1:].all(axis=0)) if len(design) else []
    ):
        raise InputError(
            f"No row of the panel can be fitted: {name} is blank in every one. Fill it or leave it"
            " out."
        )
    if not complete.any():
        raise InputError(
            f"No row of the panel can be fitted: of {len(panel):,}, {np.sum(~in_sample):,} have no"
            f" whole period before end={end:%Y-%m-%d}, {np.sum(in_sample & ~at_risk):,} follow"
            f" their firm's exit and {np.sum(~complete):,} have a blank covariate. Check the end"
            " date and the covariates."
        )
    chosen = np.flatnonzero(complete)
    chosen = chosen[np.argsort(outcomes.month[at_risk][chosen], kind="stable")]
    design = design[chosen]
    used = np.flatnonzero(at_risk)[chosen]
    kept, notes = independent_columns(design, options.covariates)
    design = design if len(kept) == design.shape[1] else np.ascontiguousarray(design[:, kept])
    names = tuple(options.covariates[j - 1] for j in kept[1:])
    firm = outcomes.firm[used]
    notes += wild_values(design, names, options.smooth, panel.index[used])

    risks = {
        kind: risk_sets(outcomes, used, design, kind, options.horizons, per_year)
        for kind in EVENTS_ARE
    }
    found = {kind: firms_with_event(firm, risk.event) for kind, risk in risks.items()}
    check_defaults(found[DEFAULT], len(kept))
    notes += separating(risks[DEFAULT], firm, names) + early_gap(risks[DEFAULT])
    notes += _simplify(risks, found[OTHER_EXIT])
    breaks = {}
    shapes = {}
    for kind, risk in risks.items():
        fitted = names[: risk.design.shape[1] - 1]
        asked = [one for one in options.breaks if kind == DEFAULT or one.other_exit]
        breaks[kind], left_out = usable_breaks(asked, risk, firm, fitted, EVENTS_ARE[kind])
        notes += thin_evidence(risk, firm, fitted, EVENTS_ARE[kind]) + left_out
        shapes[kind] = learn_shapes(
            risk, firm, fitted, options.smooth, options.nonpositive if kind == DEFAULT else ()
        )
        risks[kind] = replace(risk, design=with_splines(risk.design, fitted, shapes[kind]))
    counts: dict[str, Any] = {
        "rows": len(used),
        "firms": len(np.unique(firm)),
        "defaults": found[DEFAULT],
        "other_exits": found[OTHER_EXIT],
        "rows_incomplete": np.sum(~complete),
        "rows_after_exit": np.sum(in_sample & ~at_risk),
        "rows_too_late": np.sum(~in_sample),
        "events_without_rows": outcomes.unmatched_events,
        "periods_followed": _reach(risks[DEFAULT]),
    }
    periods = {kind: _recursive_periods(risk, firm, breaks[kind]) for kind, risk in risks.items()}
    counts = {name: int(count) for name, count in counts.items()}
    return Sample(names, firm, risks, breaks, periods, counts, notes, shapes)


def _reach(risk: RiskSets) -> int:
    return int(np.max(risk.survived + risk.event))


def _simplify(risks: dict[str, RiskSets], other_exits: int) -> list[str]:
    """Simplify or drop the other-exit intensity in `risks` if it has too few events.

    Returns notes on that, and on any horizons that are extrapolated.
    """
    default = risks[DEFAULT]
    notes = []
    if (reach := _reach(default)) < default.horizons:
        notes.append(
            f"No row is followed beyond {reach} periods, so later horizons are extrapolated."
        )
    if not other_exits:
        del risks[OTHER_EXIT]
        notes.append(
            "There are no other exits, so that intensity is zero: firms leave only by default."
        )
    elif other_exits < events_needed(default.design.shape[1]):
        risks[OTHER_EXIT] = replace(risks[OTHER_EXIT], design=default.design[:, :1])
        notes.append(f"Only {other_exits} other exits, so that intensity has an intercept alone.")
    return notes


def _recursive_periods(risk: RiskSets, firm: Ints, breaks: tuple[Break, ...]) -> Ints:
    """Choose the periods whose recursive estimates enter Eq. 29.

    They start at the last break (report 1.3.4), and not before there are enough events. An earlier
    estimate would reflect only the prior, and so widen every interval by an arbitrary amount.
    """
    first_rows = np.sort(np.unique(firm[risk.event], return_index=True)[1])
    enough = risk.month[risk.event][first_rows[: events_needed(risk.design.shape[1])][-1]]
    return np.unique(risk.period[risk.month >= max([enough, *(one.month for one in breaks)])])
