"""Refitting the covariate transforms and the models on the data known by a cut-off date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from cri_lib._support.arrays import month_number
from cri_lib._support.pieces import pieces_of
from cri_lib.covariates.names import FIRM_SPECIFIC
from cri_lib.covariates.panel import Panels, panels_from
from cri_lib.covariates.raw import acquirers_measures, last_months, monthly_measures
from cri_lib.intensity.groups import fit_groups, own_covariates
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.intensity.outcomes import follow_firms
from cri_lib.intensity.smc.modes import RIVAL_MODES
from cri_lib.measures.accuracy import accuracy_ratio, outcome_within
from cri_lib.measures.scoring import monthly_pds
from cri_lib.merton.from_tables import Distances
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.lives import known_by
from cri_lib.treatment.options import TreatmentOptions
from cri_lib.treatment.prices import trading

OTHER_FORM, BEST_COVARIATE = "other_form", "best_covariate"
_PARTICLES = 50  # enough for the posterior mean; the refits need no intervals
DAY = pd.Timedelta(days=1)


def best_covariate(
    past: pd.DataFrame,
    events: pd.DataFrame,
    cut: pd.Timestamp,
    names: Sequence[str],
    later: pd.DataFrame,
) -> pd.DataFrame:
    """Score the `later` rows by the one covariate that best ranked one-year defaults by `cut`.

    The score is the share of `past` rows that were safer by that covariate. This common scale
    allows folds that chose different covariates to be pooled. The column `covariate` names the one
    chosen.
    """
    judged, defaulted = outcome_within(follow_firms(past, events, cut, 12), 12)
    ratios = pd.Series(np.nan, names)
    for name in names:
        known = judged & past[name].notna().to_numpy()
        ratios[name] = accuracy_ratio(past[name].to_numpy()[known], defaulted[known])
    if ratios.isna().all():
        return pd.DataFrame({BEST_COVARIATE: np.nan, "covariate": ""}, later.index)
    best = str(ratios.abs().idxmax())
    sign = np.sign(ratios[best])
    ordered = np.sort(sign * past[best].dropna().to_numpy())
    risk = pd.Series(np.searchsorted(ordered, sign * later[best]) / len(ordered), later.index)
    return pd.DataFrame({BEST_COVARIATE: risk.where(later[best].notna()), "covariate": best})


def _silent_from(cleaned: Cleaned) -> pd.Series:
    """Return the day after each firm's last fresh price."""
    fresh = (
        piece[trading(piece, piece["market_cap"].to_numpy())] for piece in pieces_of(cleaned.market)
    )
    last_price = pd.concat(days.groupby("firm")["date"].max() for days in fresh)
    return (last_price + DAY).reindex(cleaned.firms.index)


def _leaving_at_last_price(cleaned: Cleaned, cut: pd.Timestamp, silent_from: pd.Series) -> Cleaned:
    """Make firms whose event comes after `cut` leave the sample at their last price.

    Firms with no event do so already. The report's timing keeps a firm that has stopped trading in
    the sample only if an event lies ahead, so the mere presence of its rows would reveal that
    event.
    """
    left_on = cleaned.firms["left_on"]
    firms = cleaned.firms.assign(
        left_on=left_on.mask((left_on > cut) & (silent_from < left_on), silent_from)
    )
    events = cleaned.events.assign(
        left_on=cleaned.events["firm_id"].map(firms.set_index("firm_id")["left_on"])
    )
    return replace(cleaned, firms=firms, events=events)


@dataclass
class Refits:
    """The source of the panels and PDs that each cut-off date would have given.

    The panels are rebuilt from the `distances`, and any edits that a reader made to the `stored`
    panels are applied again. Without distances, the stored panels are used as they are.
    """

    cleaned: Cleaned
    distances: Distances | None
    stored: Panels | None
    options: CalibrationOptions

    @cached_property
    def _measures(self) -> list[pd.DataFrame]:
        """A month's raw measures use no later data, so one computation serves every cut-off."""
        given = self.cleaned, cast(Distances, self.distances)
        return [monthly_measures(*given), acquirers_measures(*given)]

    @cached_property
    def _silent_from(self) -> pd.Series:
        return _silent_from(self.cleaned)

    def _known_at(self, cut: pd.Timestamp) -> Cleaned:
        # With point-in-time rules, every firm that stops trading stays for a year, so its presence
        # reveals nothing.
        point_in_time = isinstance(self.options, TreatmentOptions) and self.options.point_in_time
        if point_in_time or not self.distances:
            return self.cleaned
        return _leaving_at_last_price(self.cleaned, cut, self._silent_from)

    def panels(self, cleaned: Cleaned, cut: pd.Timestamp, stop: pd.Timestamp) -> Panels:
        """Build the panels until `stop`, with transforms fitted to the data up to `cut`."""
        if not self.distances:
            return cast(Panels, self.stored)
        firms = cleaned.firms.assign(last_month=cleaned.firms["last_month"].clip(upper=stop))
        last_age = last_months(firms) - month_number(firms["start"])
        so_far = [
            rows[rows["age"] <= last_age[rows["firm"]]].reset_index(drop=True)
            for rows in self._measures
        ]
        if stop > cleaned.end:
            del self._measures  # the last refit is the largest, and needs the room
        options = self.options.model_copy(update={"calibration_end": cut.date()})
        panels, _ = panels_from(so_far.pop(0), so_far.pop(), cleaned, self.distances, options)
        if stored := self.stored:
            return panels.following(stored.panel, stored.calibration_panel, stored.panel_edits)
        return panels

    def forecasts(
        self, cut: pd.Timestamp, stop: pd.Timestamp, *, with_rivals: bool = True
    ) -> tuple[pd.DataFrame, dict[str, str]]:
        """Refit on the data up to `cut`, and compute the PDs from `cut` until just before `stop`.

        Returns:
            The PDs by life, and a dict of caveats about groups whose fit failed or is ambiguous.
        """
        particles = min(self.options.particles, _PARTICLES)
        options = self.options.model_copy(
            update={"calibration_end": cut.date(), "particles": particles}
        )
        cleaned = self._known_at(cut)
        panels = self.panels(cleaned, cut, stop)
        # The guard on replaced covariates needs the PDs of the year before the cut-off. Dropping
        # the earlier rows frees most of the memory.
        panels = replace(
            panels,
            panel=panels.panel[
                panels.panel["date"].between(cut - pd.DateOffset(years=1), stop, "left")
            ].reset_index(drop=True),
            calibration_panel=panels.rows_to_fit[panels.calibration_panel["date"] <= cut],
        )
        groups = list(panels.calibration_panel["group"].unique())
        models, refused = fit_groups(
            groups, panels.calibration_panel, cleaned, options, recursive=False
        )
        notes = {
            group: f"The refit of {cut:%Y-%m-%d} gave {group} no PDs. {why}"
            for group, why in refused.items()
        }
        for group, model in models.items():
            for note in (note for note in model.notes if note.startswith(RIVAL_MODES)):
                notes[f"{group} {RIVAL_MODES}"] = f"{group}, fitted to {cut:%Y-%m-%d}: {note}"
        rows = monthly_pds(panels, models, cleaned.firms, options.rules()).pd_with_basis
        if with_rivals:
            other = options.model_copy(update={"smooth_effects": not options.smooth_effects})
            rivals, _ = fit_groups(
                list(models), panels.calibration_panel, cleaned, other, recursive=False
            )
            rows[OTHER_FORM] = monthly_pds(
                panels, rivals, cleaned.firms, options.rules()
            ).pd_with_basis["pd_12m"]
            past = panels.calibration_panel
            names = list(
                past.columns.intersection([*FIRM_SPECIFIC, *own_covariates(past, cleaned, options)])
            )
            rows = rows.join(
                best_covariate(past, known_by(cleaned.events, cut), cut, names, panels.panel)
            )
        return rows[(rows["date"] >= cut) & rows["pd_12m"].notna()].assign(fitted_to=cut), notes
