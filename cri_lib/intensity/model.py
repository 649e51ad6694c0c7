"""A fitted forward-intensity model: its PDs, its coefficients and their confidence intervals.

A listed firm can leave the sample in two ways: by default, or by another exit such as a takeover.
For each future period k, the model gives each of the two a forward intensity, a rate per year that
is predicted from the covariates x known today:

    intensity(k) = exp(beta(k) . (1, x)).

Chaining the periods gives the probability of default (PD) within any horizon (report Eq. 9). Each
coefficient is a Nelson-Siegel curve over k. The curves' parameters are estimated by sequential
Monte Carlo (SMC), so a model holds a weighted set of particles, each a complete set of parameters,
and its coefficients are the weighted means of the particles' curves.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from cri_lib._support import checks
from cri_lib._support.arrays import Floats, Ints, fractional_month, month_end
from cri_lib.errors import InputError, suggest
from cri_lib.inputs.value_checks import coded_blanks, warn_of
from cri_lib.intensity import model_file
from cri_lib.intensity.breaks import INTERCEPT, Break, curve_names
from cri_lib.intensity.cumulative import cumulative_pd
from cri_lib.intensity.curves import REPORT_NAMES, curves
from cri_lib.intensity.frailty import Frailty
from cri_lib.intensity.inference import Recursion, half_widths
from cri_lib.intensity.posterior import Posterior
from cri_lib.intensity.shapes import Shape, with_splines
from cri_lib.reference import DEFAULT, OTHER_EXIT

SANDWICH, SELF_NORMALISED = "sandwich", "self-normalised"
_DATES_AT_ONCE = 100
_STEP = 1e-4  # standard deviations, for a numerical derivative
_PD_RANGE = (1e-300, 1 - 1e-12)  # in which log odds are finite


def design_matrix(panel: pd.DataFrame, covariates: Iterable[str]) -> Floats:
    """Build the design matrix: a column of ones, then the covariates, with NaN for blanks."""
    names = list(covariates)
    checks.require_columns(panel, "panel", names)
    design = np.ones((len(panel), 1 + len(names)))
    for j, name in enumerate(names, 1):
        design[:, j] = checks.numbers(panel, "panel", name)
        advice = "is infinite. Cap it (winsorise) or leave it blank."
        checks.refuse_rows(panel, "panel", name, np.isinf(design[:, j]), advice)
    return design


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted forward-intensity model of default and of other exits, such as takeovers.

    Get one from `calibrate`, `update_model`, `load_model` or `Run.models`; do not construct it
    yourself. A model never changes once it is made. Time ahead is counted in the model's *periods*,
    which are months unless it was fitted to quarterly or annual data.

    Attributes:
        covariates: The names of the covariates in use. One that was constant or collinear in the
            sample has been dropped.
        horizons: The number of periods ahead that were fitted.
        periods_per_year: 12, 4 or 1.
        end: The last date whose data could be used in the fit.
        counts: The size of the sample. `rows`, `firms`, `defaults` and `other_exits` count what was
            used. `rows_incomplete`, `rows_after_exit`, `rows_too_late` and `events_without_rows`
            count what was left out. `periods_followed` is the same as `extrapolated_after`.
        notes: The text of each warning that the fit gave.
        breaks: For "default" and "other_exit", the structural breaks in that intensity, each a
            `Break`.
        floor: A rate per year that is added to every default intensity, so that the safest firms
            get no lower PDs than the sample can support. It is zero unless the model has smooth
            effects.

    Example:
        Here and in the methods' examples, `model` comes from the example of `calibrate`. It has one
        covariate, and looks one year ahead.

        >>> model.covariates, model.horizons, model.periods_per_year, model.counts["firms"]
        (('x',), 1, 1, 4000)
    """

    covariates: tuple[str, ...]
    horizons: int
    periods_per_year: int
    end: pd.Timestamp
    counts: Mapping[str, int] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _options: model_file.FitOptions = field(repr=False)
    _posteriors: Mapping[str, Posterior] = field(repr=False)
    breaks: Mapping[str, tuple[Break, ...]] = field(repr=False)
    _shapes: Mapping[str, Mapping[str, Shape]] = field(repr=False)
    floor: float = field(default=0.0, repr=False)
    _frailty: Frailty | None = field(default=None, repr=False)

    @property
    def extrapolated_after(self) -> int:
        """The longest horizon, in periods, over which the sample followed any firm.

        PDs for longer horizons are extrapolated: they rest on the Nelson-Siegel form of the
        coefficient curves, and on no observed outcome.

        Example:
            >>> model.extrapolated_after
            1
        """
        return self.counts.get("periods_followed", self.horizons)

    def predict(self, panel: pd.DataFrame, horizons: int | Iterable[int]) -> pd.DataFrame:
        """Compute each row's cumulative probability of default (report Eq. 9).

        This is the probability that the firm defaults within the horizon, before it leaves for any
        other reason.

        Args:
            panel: A table with a column for each of `covariates`, in the units used for the fit. A
                model with structural breaks or a frailty also needs each row's `date`.
            horizons: One horizon or several, as whole numbers of periods from 1 up. They may lie
                beyond `extrapolated_after`.

        Returns:
            A table with the index of `panel` and a column for each horizon, labelled by its number
            of periods. PDs are fractions from 0 to 1. A row with a blank covariate gets NaN.

        Example:
            >>> model.predict(pd.DataFrame({"x": [0.0, -1.0]}), horizons=1).round(1)
                 1
            0  0.1
            1  0.3
        """
        periods = _periods(horizons)
        panel, index = self._rows(panel)
        design = design_of(self, panel)
        pds = np.empty((len(panel), len(periods)))
        for_exits = design_of(self, panel, OTHER_EXIT) if any(self._shapes.values()) else design
        for rows, default, other in curves_by_date(self, panel, self._times(int(periods.max()))):
            pds[rows] = self._pds(design[rows], for_exits[rows], default, other, periods)
        return pd.DataFrame(pds, index=index, columns=periods)

    def without_other_exits(self) -> "Model":
        """Return a copy of the model in which a firm can leave only by default.

        The usual PD ignores a default that comes after a merger or a delisting. A lender is still
        exposed then, and may prefer these PDs.

        Returns:
            A `Model` with the same default intensity and an other-exit intensity of zero. Its PDs
            are the same for the first period, and higher for longer horizons if the model had other
            exits.

        Example:
            >>> firm = pd.DataFrame({"x": [0.0]})
            >>> model.without_other_exits().predict(firm, 1).equals(model.predict(firm, 1))
            True
        """
        return replace(self, _posteriors={DEFAULT: self._posteriors[DEFAULT]})

    def explain(
        self, panel: pd.DataFrame, horizon: int = 1, intensity: str = DEFAULT
    ) -> pd.DataFrame:
        """Split the log intensity of one future period into the covariates' contributions.

        A contribution is the coefficient times the covariate's value. For a covariate with a smooth
        effect, the value is the spline-transformed one. The difference between two rows shows which
        covariates make one firm, or one date, riskier than the other.

        Args:
            panel: A table of covariates, as for `predict`.
            horizon: Which future period to explain. 1 is the period that starts now.
            intensity: "default" or "other_exit".

        Returns:
            A table with the index of `panel`, a column `intercept` and a column for each covariate.
            Each row adds up to the log of the intensity per year, before any `floor` is added.

        Example:
            >>> model.explain(pd.DataFrame({"x": [2.0]})).round().to_dict("records")
            [{'intercept': -2.0, 'x': -2.0}]
        """
        times = self._times(int(_periods([horizon])[0]))[-1:]
        panel, index = self._rows(panel)
        terms = design_of(self, panel, intensity)
        for month, rows in _rows_by_month(self, panel).items():
            terms[rows] *= mean_curves(self, intensity, times, np.array([month]))[0]
        return pd.DataFrame(terms, index, [INTERCEPT, *self.covariates])

    def coefficients(self, intensity: str = DEFAULT, *, date: Any = None) -> pd.DataFrame:
        """Return the coefficients that `predict` uses, for each fitted future period.

        Args:
            intensity: "default" or "other_exit".
            date: The date on which the prediction is made; `end` if not given. It matters only for
                a model with structural breaks or a frailty.

        Returns:
            A table with a column `intercept` and a column for each covariate. It has a row for each
            future period, indexed by `years_ahead`, the years until that period starts. A
            coefficient is the change in the log intensity per year for one unit of the covariate.

        Example:
            >>> model.coefficients().round().to_dict("index")
            {0.0: {'intercept': -2.0, 'x': -1.0}}
        """
        times = self._times(self.horizons)
        values = mean_curves(self, intensity, times, np.array([self._month(date)]))[0]
        return pd.DataFrame(
            values, pd.Index(times, name="years_ahead"), [INTERCEPT, *self.covariates]
        )

    def recursive_estimates(self, intensity: str = DEFAULT, *, date: Any = None) -> pd.DataFrame:
        """Show how the coefficients changed as the sample grew period by period (report Eq. 27).

        The self-normalised intervals are computed from this sequence. It starts once there are
        enough events, and not before the last structural break. Each estimate uses the rows up to
        one date together with their later outcomes, so it could not have been made on that date and
        must not be used as a forecast.

        Args:
            intensity: "default" or "other_exit".
            date: The date on which the prediction is made; `end` if not given. It matters only for
                a model with structural breaks.

        Returns:
            A table with the columns of `coefficients`, indexed by `rows_until` (the end of the last
            period whose rows were used) and `years_ahead`.

        Example:
            >>> list(model.recursive_estimates().index.names)
            ['rows_until', 'years_ahead']
        """
        recursion = self._recursion(intensity)
        months = 12 // self.periods_per_year
        values = _padded(
            recursion.coefficients(posterior_of(self, intensity).breaks, self._month(date)), self
        )
        labels = [
            pd.DatetimeIndex(month_end((recursion.periods + 1) * months - 1)),
            self._times(self.horizons),
        ]
        index = pd.MultiIndex.from_product(labels, names=["rows_until", "years_ahead"])
        return pd.DataFrame(values.reshape(len(index), -1), index, [INTERCEPT, *self.covariates])

    def bands(
        self,
        intensity: str = DEFAULT,
        *,
        level: float = 0.95,
        date: Any = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Compute a pointwise confidence interval for each of the `coefficients`.

        Args:
            intensity: "default" or "other_exit".
            level: The confidence level, between 0 and 1.
            date: The date on which the prediction is made, as for `coefficients`.
            method: "sandwich" uses robust standard errors, clustered by firm. "self-normalised" is
                the report's method (Eqs. 28 and 29); it allows only a `level` of 0.9 or 0.95, and
                gives NaN limits with fewer than five `recursive_estimates`. If not given, it is
                "sandwich", except for a model that was saved without such errors.

        Returns:
            A table indexed by `covariate` and `years_ahead`, with the columns `estimate`, `lower`
            and `upper` in the units of `coefficients`. A sandwich interval stops at zero for a
            coefficient that was constrained to be non-positive.

        Example:
            >>> model.bands(level=0.9).loc["x"].round().to_dict("records")
            [{'estimate': -1.0, 'lower': -1.0, 'upper': -1.0}]
        """
        fitted = self.coefficients(intensity, date=date)
        method = method or band_method(self)
        if method == SANDWICH:
            errors = self._errors(intensity, fitted.index.to_numpy(), self._month(date))
            widths = _critical_value(level) * np.linalg.norm(errors, axis=0)
        elif method == SELF_NORMALISED:
            estimates = (
                self.recursive_estimates(intensity, date=date).to_numpy().reshape(-1, *fitted.shape)
            )
            widths = half_widths(estimates, level)
        else:
            raise InputError(
                f"method={method!r} is unknown. {suggest(method, [SANDWICH, SELF_NORMALISED])}"
            )
        index = pd.MultiIndex.from_product(
            [fitted.columns, fitted.index], names=["covariate", "years_ahead"]
        )
        table = _interval_table(fitted.to_numpy().T.ravel(), widths.T.ravel(), index)
        if method == SANDWICH and intensity == DEFAULT:
            signed = index.get_level_values("covariate").isin(self._options.nonpositive)
            table.loc[signed, "upper"] = table.loc[signed, "upper"].clip(upper=0)
        return table

    def predict_interval(
        self, panel: pd.DataFrame, horizon: int, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Compute each row's PD at one horizon, with a confidence interval.

        The coefficients' sandwich covariance, clustered by firm, is carried over to the log odds of
        the PD by the delta method. The interval allows for estimation error in the coefficients of
        both intensities. It does not allow for errors in the covariates or in the form of the
        model.

        Args:
            panel: A table of covariates, as for `predict`.
            horizon: The horizon, as a whole number of periods from 1 up.
            level: The confidence level, between 0 and 1.

        Returns:
            A table with the index of `panel` and the columns `estimate`, `lower` and `upper`, all
            fractions from 0 to 1. `estimate` is the PD that `predict` gives.

        Example:
            >>> model.predict_interval(pd.DataFrame({"x": [0.0]}), horizon=1).round(1)
               estimate  lower  upper
            0       0.1    0.1    0.1
        """
        periods = _periods([horizon])
        times = self._times(int(periods[0]))
        estimate = self.predict(panel, periods).iloc[:, 0]
        panel = checks.plain_frame(panel, "panel")
        design = design_of(self, panel)
        for_exits = design_of(self, panel, OTHER_EXIT)
        centre = logit(np.clip(estimate.to_numpy(), *_PD_RANGE))
        variance = np.zeros(len(panel))
        for month, rows in _rows_by_month(self, panel).items():
            fitted = {
                kind: mean_curves(self, kind, times, np.array([month]))[0]
                for kind in self._posteriors
            }
            for kind in fitted:
                for error in self._errors(kind, times, month):
                    moved = fitted | {kind: fitted[kind] + _STEP * error}
                    pds = self._pds(
                        design[rows],
                        for_exits[rows],
                        moved[DEFAULT],
                        moved.get(OTHER_EXIT),
                        periods,
                    )
                    variance[rows] += (
                        (logit(np.clip(pds[:, 0], *_PD_RANGE)) - centre[rows]) / _STEP
                    ) ** 2
        width = _critical_value(level) * np.sqrt(variance)
        return estimate.to_frame("estimate").assign(
            lower=expit(centre - width), upper=expit(centre + width)
        )

    def intervals(self, intensity: str = DEFAULT, *, level: float = 0.95) -> pd.DataFrame:
        """Compute self-normalised confidence intervals for the Nelson-Siegel parameters.

        This is the report's method (Eqs. 28 and 29). Quite different parameters can give nearly the
        same curve, so `bands` says more about what the data show.

        Args:
            intensity: "default" or "other_exit".
            level: The confidence level, 0.9 or 0.95.

        Returns:
            A table with the columns `estimate`, `lower` and `upper`, and a row for each parameter
            that is not fixed at zero. It is indexed by `curve` and `parameter`, which is `rho0`,
            `rho1`, `rho2` or the decay time `d` in years. The limits are NaN with fewer than five
            `recursive_estimates`.

        Example:
            >>> list(model.intervals().loc["x"].index)
            ['rho1', 'rho2', 'd']
        """
        posterior = posterior_of(self, intensity)
        names = self._curve_names(intensity)
        curve, slot = np.nonzero(posterior.parameters.any(axis=0))
        labels = [np.array(names)[curve], np.array(REPORT_NAMES)[slot]]
        widths = half_widths(self._recursion(intensity).parameters, level)[curve, slot]
        index = pd.MultiIndex.from_arrays(labels, names=["curve", "parameter"])
        return _interval_table(posterior.mean_parameters[curve, slot], widths, index)

    def summary(self) -> pd.DataFrame:
        """Summarise each coefficient curve by its two ends and its mean parameters.

        The parameters are averages over the particles (report Eq. 27). Putting them into the
        Nelson-Siegel formula does not give the fitted curve, which is the average of the particles'
        curves. Use `coefficients` for that.

        Returns:
            A table indexed by `intensity` and `covariate`. A structural break adds rows for its
            jump and its rates of transition. The columns are these.

            - `first_period`, `last_period`: the curve's value for the first and the last fitted
              period ahead, without the effect of any break or frailty.
            - `rho0`, `rho1`, `rho2`: the mean Nelson-Siegel level, start and hump.
            - `d`: the mean decay time, in years.

        Example:
            >>> model.summary().loc["default", "first_period"].round().to_dict()
            {'intercept': -2.0, 'x': -1.0}
        """
        parts = {}
        for name, posterior in self._posteriors.items():
            ends = curves(posterior.parameters, self._times(self.horizons)[[0, -1]])
            table = pd.DataFrame(
                np.column_stack(
                    [np.einsum("k,khj->jh", posterior.weights, ends), posterior.mean_parameters]
                ),
                index=self._curve_names(name),
                columns=["first_period", "last_period", *REPORT_NAMES],
            )
            parts[name] = table.reindex(
                curve_names(self.breaks[name], self.covariates), fill_value=0.0
            )
        return pd.concat(parts, names=["intensity", "covariate"])

    def diagnostics(self) -> pd.DataFrame:
        """Report how much work the SMC sampler did, and how well it mixed.

        An effective sample size (ESS) is the number of equally weighted particles that a weighted
        set is worth. One far below `particles` is a sign of an unreliable fit.

        Returns:
            A table with a row for each `intensity`, and these columns.

            - `sampler`: "stand_in" for SMC on a quadratic approximation of the pseudo-likelihood,
              or "direct" for SMC on the pseudo-likelihood itself.
            - `particles`: the number of particles kept.
            - `tempering_steps`, `moves`: the number of steps, and of Markov moves in all of them.
            - `correction_ess`: the ESS when the particles from the quadratic approximation were
              first reweighted to the pseudo-likelihood. On large samples, those weights may be
              estimated from a stratified sample of the rows, and checked against the exact
              pseudo-likelihood. NaN for the direct sampler.
            - `final_ess`: the ESS of the particles kept, counting identical ones once.
            - `acceptance`: the moves' acceptance rate, averaged over the steps.

        Example:
            >>> model.diagnostics()["particles"].to_dict()
            {'default': 100}
        """
        rows = {
            name: {
                "sampler": self._options.sampler,
                "particles": len(posterior.weights),
                "tempering_steps": len(posterior.path),
                "moves": posterior.path["moves"].sum(),
                "correction_ess": posterior.correction_ess or np.nan,
                "final_ess": posterior.final_ess,
                "acceptance": posterior.path["acceptance"].mean(),
            }
            for name, posterior in self._posteriors.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("intensity")

    def tempering_path(self, intensity: str = DEFAULT) -> pd.DataFrame:
        """List the steps that the SMC sampler took in the last fit or update.

        Tempering brings in a likelihood gradually, by raising it to a power that grows from 0 to 1.
        Each step raises the power and reweights the particles, which are then resampled and moved
        as needed.

        Args:
            intensity: "default" or "other_exit".

        Returns:
            A table with a row for each step, and these columns.

            - `period`: the period of data being added, counted from 1.
            - `purpose`: "new data" adds a period. "re-initialisation" restarts from a density
              fitted to earlier particles, as an update does. "re-centring" moves to a renewed
              quadratic approximation, and "exact correction" from that to the exact
              pseudo-likelihood. The last appears only if reweighting alone was not enough.
            - `power`: the power reached, up to 1.
            - `ess`: the effective sample size before resampling.
            - `moves`, `acceptance`: the number of Markov moves, and their acceptance rate, which is
              NaN if there were none.
            - `particles`: the number of particles that took the step.

        Example:
            >>> float(model.tempering_path()["power"].iloc[-1])
            1.0
        """
        return posterior_of(self, intensity).path.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one JSON file, which `load_model` reads.

        Args:
            path: The file to write. An existing one is replaced, and missing folders are made.

        Example:
            >>> model.save("model.json")
        """
        model_file.write(path, vars(self))

    def _rows(self, panel: Any) -> tuple[pd.DataFrame, pd.Index]:
        """Convert a caller's table to a plain DataFrame; also return the index for the result."""
        rows = checks.plain_frame(panel, "panel")
        warn_of(coded_blanks(rows, "panel", self.covariates))
        return rows, panel.index if isinstance(panel, pd.DataFrame) else rows.index

    def _pds(
        self,
        design: Floats,
        for_exits: Floats,
        default: Floats,
        other: Floats | None,
        periods: Ints,
    ) -> Floats:
        return cumulative_pd(
            design, default, other, 1 / self.periods_per_year, periods, for_exits, self.floor
        )

    def _times(self, periods: int) -> Floats:
        return np.arange(periods) / self.periods_per_year

    def _month(self, date: Any) -> float:
        return float(
            fractional_month(
                (self.end if date is None else checks.one_date(date, "date")).to_datetime64()
            )
        )

    def _curve_names(self, intensity: str) -> list[str]:
        columns = posterior_of(self, intensity).breaks.columns
        return curve_names(self.breaks[intensity], self.covariates[: columns - 1])

    def _errors(self, intensity: str, times: Floats, month: float) -> Floats:
        posterior = posterior_of(self, intensity)
        if posterior.sandwich is None:
            raise InputError(
                "This model was saved without a sandwich. Calibrate it again, or pass it to"
                " update_model with its data."
            )
        return _padded(
            posterior.sandwich.errors(posterior.parameters, posterior.breaks, times, month), self
        )

    def _recursion(self, intensity: str) -> Recursion:
        if (recursion := posterior_of(self, intensity).recursion) is None:
            raise InputError(
                "This model was saved without recursive estimates, so it has no intervals. "
                "Calibrate it again, or pass it to update_model with its data."
            )
        return recursion


def _periods(horizons: int | Iterable[int]) -> Ints:
    asked = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not asked or not all(
        isinstance(h, int | float | np.number) and h >= 1 and h % 1 == 0 for h in asked
    ):
        raise InputError(f"horizons={horizons!r} must be whole numbers of periods, from 1 up.")
    return np.array(asked, dtype=int)


def _critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
    return float(ndtri((1 + level) / 2))


def band_method(model: Model) -> str:
    """Return the method that `Model.bands` uses when none is given."""
    return SANDWICH if posterior_of(model).sandwich else SELF_NORMALISED


def _interval_table(estimate: Floats, half_width: Floats, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimate": estimate, "lower": estimate - half_width, "upper": estimate + half_width},
        index,
    )


def _padded(values: Floats, model: Model) -> Floats:
    """Add zero coefficients on the covariates to an intensity that has only an intercept."""
    return np.pad(values, [(0, 0), (0, 0), (0, 1 + len(model.covariates) - values.shape[-1])])


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, in this release or an earlier one.

    Args:
        path: The model's JSON file. A run keeps one for each calibration group, as
            `models/GROUP.json`.

    Returns:
        The `Model`, which gives the same PDs as the one that was saved.

    Raises:
        InputError: If the file is missing or damaged, or has a newer format than this release
            reads.

    Example:
        With `model` from the example of `calibrate`:

        >>> model.save("model.json")
        >>> load_model("model.json").predict(pd.DataFrame({"x": [0.0]}), 1).round(1)
             1
        0  0.1
    """
    return Model(**model_file.read(path))


def options_of(model: Model) -> model_file.FitOptions:
    """Return the options with which the model was calibrated."""
    return model._options


def shapes_of(model: Model, intensity: str = DEFAULT) -> Mapping[str, Shape]:
    """Return the spline of each covariate that has a smooth effect."""
    return model._shapes.get(intensity, {})


def frailty_of(model: Model) -> Frailty | None:
    """Return the model's frailty, a hidden factor common to all firms, if it has one."""
    return model._frailty


def design_of(model: Model, panel: pd.DataFrame, intensity: str = DEFAULT) -> Floats:
    """Build the design matrix of one intensity, with any splines applied to the covariates."""
    return with_splines(
        design_matrix(panel, model.covariates), model.covariates, shapes_of(model, intensity)
    )


def posterior_of(model: Model, intensity: str = DEFAULT) -> Posterior:
    """Return the weighted particles of one intensity."""
    if intensity not in model._posteriors:
        raise InputError(
            f"This model has no '{intensity}' intensity. {suggest(intensity, model._posteriors)}"
        )
    return model._posteriors[intensity]


def mean_curves(model: Model, intensity: str, times: Floats, months: Floats) -> Floats:
    """Compute the coefficients, as an array (months, times, 1 + covariates).

    `times` are the years until each future period starts. `months` are the dates of the
    predictions, as `fractional_month` numbers them.
    """
    values = _padded(posterior_of(model, intensity).mean_curves(times, months), model)
    if model._frailty and intensity == DEFAULT:
        values[:, :, 0] += model._frailty(times, months)
    return values


def _rows_by_month(model: Model, panel: pd.DataFrame) -> Mapping[Any, Ints | slice]:
    """Group row positions by date. Without breaks or a frailty, all rows form one group."""
    if not any(model.breaks.values()) and not model._frailty:
        return {0.0: slice(None)}
    if "date" not in panel:
        cause = "a frailty" if model._frailty else "structural breaks"
        raise InputError(
            f"This model has {cause}, so its PDs depend on the date. Add a column 'date'."
        )
    return (
        pd.Series(0, range(len(panel)))
        .groupby(fractional_month(checks.dates(panel, "panel")))
        .indices
    )


def curves_by_date(
    model: Model, panel: pd.DataFrame, times: Floats
) -> Iterator[tuple[Ints | slice, Floats, Floats | None]]:
    """Yield each set of rows that share coefficients, with those of default and of other exit."""
    by_month = _rows_by_month(model, panel)
    months = np.array(list(by_month), dtype=float)
    rows = list(by_month.values())
    for first in range(0, len(months), _DATES_AT_ONCE):
        some = slice(first, first + _DATES_AT_ONCE)
        values = {kind: mean_curves(model, kind, times, months[some]) for kind in model._posteriors}
        for m, own in enumerate(rows[some]):
            yield own, values[DEFAULT][m], values[OTHER_EXIT][m] if OTHER_EXIT in values else None


def particle_deviations(model: Model, intensity: str = DEFAULT, date: Any = None) -> pd.DataFrame:
    """Compute the standard deviation of the particles about `Model.coefficients`.

    It sets the scale of the Monte Carlo error, and is not a standard error of the estimate.
    """
    fitted = model.coefficients(intensity, date=date)
    deviations = posterior_of(model, intensity).curve_deviations(
        fitted.index.to_numpy(), model._month(date)
    )
    return pd.DataFrame(_padded(deviations[None], model)[0], fitted.index, fitted.columns)
