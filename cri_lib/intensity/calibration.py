"""Fitting a `Model` to a panel and its events, or updating one (report 1.2, 1.3 and 3.3).

The pseudo-likelihood splits into one factor for default and one for other exits, so the two
intensities are fitted separately. For each, this module scales the covariates, sets the prior, runs
a sequential Monte Carlo (SMC) sampler and computes the sandwich covariance.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cri_lib._support import checks
from cri_lib._support.arrays import columns_in
from cri_lib._support.options import validated
from cri_lib._support.parallel import together
from cri_lib._support.tempering import resample
from cri_lib.errors import FitWarning, InputError, suggest
from cri_lib.inputs.value_checks import coded_blanks, warn_of
from cri_lib.intensity.breaks import INTERCEPT, Break
from cri_lib.intensity.curves import curves
from cri_lib.intensity.form import form_of
from cri_lib.intensity.frailty import filter_frailty
from cri_lib.intensity.inference import Recursion, joined, outdated
from cri_lib.intensity.model import Model, options_of, posterior_of
from cri_lib.intensity.model_file import FitOptions
from cri_lib.intensity.outcomes import matched_events, period_caveats
from cri_lib.intensity.posterior import Posterior
from cri_lib.intensity.prior import Task, overlap, shrinkage, tamed, wide_prior
from cri_lib.intensity.sample import EVENTS_ARE, Sample, sample_of
from cri_lib.intensity.sample_checks import poor_mixing
from cri_lib.intensity.sandwich import sandwich_of
from cri_lib.intensity.smc.direct_sampler import sample_directly
from cri_lib.intensity.smc.modes import find_modes, particles_on, rival_modes
from cri_lib.intensity.smc.quadratic import calendar_of, expand
from cri_lib.intensity.smc.quadratic_sampler import (
    sample_quickly,
    sample_with_quadratic,
    sequential_particles,
)
from cri_lib.intensity.splines import supported_floor
from cri_lib.reference import DEFAULT

_RENEWAL_PARTICLES = 100
_CENTRE_PARTICLES = 200  # at whose mean curves the fit is checked and the sandwich is computed
# Fitting both intensities at once saves about a seventh of the time. Above this size it would take
# too much memory, and be slow to interrupt.
_MOST_ROWS_AT_ONCE = 200_000
_SAMPLERS = {"stand_in": sample_with_quadratic, "direct": sample_directly}


@checks.takes_frames
def calibrate(
    panel: pd.DataFrame,
    events: pd.DataFrame,
    covariates: Iterable[str],
    *,
    end: Any,
    horizons: int = 60,
    periods_per_year: int = 12,
    particles: int = 1000,
    seed: int = 0,
    nonpositive: Iterable[str] = (),
    breaks: Sequence[Break | Mapping[str, Any]] = (),
    long_run: Iterable[str] = (),
    sampler: str = "quadratic",
    prior_deviation: float = 5.0,
    smooth: Iterable[str] = (),
    frailty: bool = False,
) -> Model:
    """Fit a forward-intensity model of default and of other exits to a panel of firms.

    For a firm with covariates x today, the annual intensity h periods ahead is
    `exp(beta(h) . (1, x))`. Default and other exits each have their own coefficients, and each
    coefficient is a Nelson-Siegel curve in the horizon. The curves are estimated from the
    pseudo-likelihood by tempered sequential Monte Carlo (SMC), as in report 1.2 and 1.3.

    Args:
        panel: One row per firm and period, with the columns `firm_id`, `date` and the covariates.
            Date each row at the end of the month in which its values were known. Rows with a blank
            covariate are left out, and counted in `Model.counts`.
        events: One row per exit, with the columns `firm_id`, `date` and `type`. A firm leaves the
            sample at its first event. A firm with no event counts as surviving until `end`. These
            types are accepted, in upper or lower case:

            - Defaults: "default", "bankruptcy", "bankruptcy filing", "receivership",
              "administration", "liquidation", "chapter 7", "chapter 11", "missed payment", "delayed
              payment", "restructuring", "debt restructuring" and "distressed exchange".
            - Other exits: "other_exit", "merger", "acquisition", "acquired", "m&a", "delisting",
              "delisted", "suspension", "suspended", "privatisation" and "privatization".

            Any other type is refused, so drop rows such as "covenant violation" first.
        covariates: The names of the columns of `panel` to use. Where a covariate does not apply to
            a firm, set it to zero and not to blank.
        end: The last date of the sample, such as "2016-12-31". Later data are not used.
        horizons: The number of periods ahead to fit, at least 1.
        periods_per_year: 12 for monthly data, 4 for quarterly or 1 for annual.
        particles: The number of SMC particles, at least 50. More particles give less Monte Carlo
            error and take longer.
        seed: The random seed, 0 or more. The same seed gives the same model.
        nonpositive: Covariates whose coefficient in the default intensity may not be positive at
            any horizon.
        breaks: Structural breaks, each a `Break` or a dict of its fields. A break with too few
            events on either side is left out, with a warning.
        long_run: Covariates that do not change over time, such as a sector dummy. As the horizon
            grows, their coefficients tend to an estimated level, as the intercept does, and not to
            zero. A covariate cannot be both `long_run` and `nonpositive`.
        sampler: "quadratic" runs SMC on a quadratic approximation of the log pseudo-likelihood, and
            then corrects for the approximation's error. On large samples that error is estimated
            from a stratified sample of the rows, provided that the estimate passes a check against
            the exact pseudo-likelihood. "direct" uses the exact pseudo-likelihood at every step; it
            is far slower, and serves as a check. "stand_in" is an older name for "quadratic", and
            is the one that model files and `Model.diagnostics` show.
        prior_deviation: The standard deviation of the normal prior on each curve's linear
            parameters. Its unit is log intensity per standard deviation of the covariate, measured
            after winsorising 1% at each end. A coefficient that fewer than 20 events inform is also
            shrunk toward zero.
        smooth: Covariates whose effect may be nonlinear. Each is transformed by a spline in its
            ranks, which is estimated before the curves and shared by all horizons; `Model.explain`
            shows the effect. The coefficients then apply to the transformed covariate, and their
            intervals treat the spline as known. The default intensity also gets a `Model.floor`.
        frailty: Whether to shift the default intercept at each date, according to how far the
            defaults until then exceeded or fell short of what the covariates predicted. The shift
            fades with the horizon, and intervals treat it as known.

    Returns:
        The fitted `Model`. Use `Model.predict` for PDs, `Model.coefficients` for the curves, and
        `Model.summary` and `Model.diagnostics` to judge the fit. If the fit is usable but needs
        caution, a `FitWarning` is given and its text is kept in `Model.notes`.

    Raises:
        InputError: If a table or an argument is unusable, or there are too few defaults.

    Example:
        Simulate one year of 4,000 firms whose log default intensity is -2 - x, and recover those
        two coefficients.

        >>> rng = np.random.default_rng(0)
        >>> panel = pd.DataFrame({"firm_id": range(4000), "date": "2015-12-31"})
        >>> panel["x"] = rng.standard_normal(4000)
        >>> fails = rng.random(4000) < -np.expm1(-np.exp(-2 - panel["x"]))
        >>> events = panel[fails].assign(date="2016-06-30", type="default")
        >>> small = {"horizons": 1, "periods_per_year": 1, "particles": 100}
        >>> model = calibrate(panel, events, ["x"], end="2016-12-31", **small)
        >>> model.coefficients().round().to_dict("records")
        [{'intercept': -2.0, 'x': -1.0}]
    """
    last_date = checks.one_date(end, "end")
    options = checked_options(
        covariates=_names(covariates),
        horizons=horizons,
        particles=particles,
        seed=seed,
        nonpositive=_names(nonpositive),
        breaks=[breaks] if isinstance(breaks, Break | Mapping) else breaks,
        long_run=_names(long_run),
        sampler=sampler,
        prior_deviation=prior_deviation,
        smooth=_names(smooth),
        frailty=frailty,
    )
    return _checked_fit(panel, events, last_date, periods_per_year, options)


@checks.takes_frames
def update_model(model: Model, panel: pd.DataFrame, events: pd.DataFrame, *, end: Any) -> Model:
    """Refit a model to later or revised data, starting from its particles (report 1.3.5).

    This costs less than `calibrate`, and gives the coefficients of a fresh fit with the model's own
    options, within Monte Carlo error. The recursive estimates of earlier periods, from which the
    self-normalised intervals are made, are kept, and those of the new periods are added. If
    revisions have made the earlier ones out of date, they are recomputed with a small number of
    particles.

    If the data now support other covariates or breaks than before, the fit starts afresh, with a
    warning.

    Args:
        model: A model from `calibrate`, `update_model` or `load_model`. It is not changed.
        panel: The whole history as now known, and not only the new rows. It has the columns
            `firm_id`, `date` and the covariates, as for `calibrate`.
        events: All events as now known, with the columns `firm_id`, `date` and `type`, as for
            `calibrate`.
        end: The new last date of the sample. It may not be earlier than `model.end`.

    Returns:
        A new `Model`, fitted to the data up to `end`.

    Raises:
        InputError: If `end` is too early, a table is unusable, or there are too few defaults.

    Example:
        With `model`, `panel` and `events` from the example of `calibrate`:

        >>> update_model(model, panel, events, end="2017-12-31").end
        Timestamp('2017-12-31 00:00:00')
    """
    checks.require_kind(model, "model", Model, "Give what calibrate or load_model returns.")
    last_date = checks.one_date(end, "end")
    if last_date < model.end:
        raise InputError(
            f"end={last_date:%Y-%m-%d} lies before the model's own end, {model.end:%Y-%m-%d}. "
            "Give a later date, or use calibrate to go back in time."
        )
    return _checked_fit(panel, events, last_date, model.periods_per_year, options_of(model), model)


def _checked_fit(
    panel: pd.DataFrame,
    events: pd.DataFrame,
    end: pd.Timestamp,
    per_year: int,
    options: FitOptions,
    earlier: Model | None = None,
) -> Model:
    """Check a user's own tables, call `fit`, and warn of anything suspect in them."""
    events, caveats = matched_events(panel, "panel", events, end)
    caveats += period_caveats(panel, end, per_year) + coded_blanks(
        panel, "panel", options.covariates
    )
    try:
        model = fit(panel, events, end, per_year, options, earlier)
    except InputError as error:
        raise InputError(" ".join([str(error), *caveats])) from None
    if (late := model.counts["rows_after_exit"]) > 0.1 * model.counts["rows"]:
        caveats.append(
            f"{late:,} rows follow their firm's first event, and are not used. Give a firm that"
            " returns a new id."
        )
    if (blank := model.counts["rows_incomplete"]) > model.counts["rows"]:
        emptiest = panel[list(options.covariates)].count().idxmin()
        caveats.append(
            f"Most rows ({blank:,}) have a blank covariate, most often {emptiest}, and are not"
            " used."
        )
    warn_of(caveats)
    return model


def _names(given: Iterable[str]) -> list[str]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def checked_options(**given: Any) -> FitOptions:
    """Validate the arguments of `calibrate` other than the data, and return them as options."""
    covariates = given["covariates"]
    for name in covariates:
        if not isinstance(name, str) or name == INTERCEPT or covariates.count(name) > 1:
            raise InputError(
                f"Covariate {name!r} needs a text name of its own, other than '{INTERCEPT}'."
            )
    options = validated(FitOptions, given)
    broken = [one.covariate for one in options.breaks if one.covariate != INTERCEPT]
    named = {
        "nonpositive": options.nonpositive,
        "long_run": options.long_run,
        "smooth": options.smooth,
    }
    for argument, names in {**named, "breaks": broken}.items():
        for name in (name for name in names if name not in covariates):
            known = [*covariates, INTERCEPT] if argument == "breaks" else covariates
            raise InputError(
                f"{argument} names '{name}', which is no covariate. {suggest(name, known)}"
            )
    if both := set(options.nonpositive) & set(options.long_run):
        raise InputError(
            f"'{min(both)}' cannot be both nonpositive and long_run. Take it out of one of them."
        )
    labels = [one.name for one in options.breaks]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"The break in {label} is declared twice. Keep one.")
    return options


def fit(
    panel: pd.DataFrame,
    events: pd.DataFrame,
    end: pd.Timestamp,
    per_year: int,
    options: FitOptions,
    earlier: Model | None = None,
    *,
    recursive: bool = True,
) -> Model:
    """Fit a model with these options, starting from an `earlier` one where it has the same form.

    With `recursive=False` no recursive estimates are made. The fit is then quicker, but has no
    intervals and no check that the sampler mixed well.
    """
    with threadpool_limits(1, user_api="blas"):
        sample = sample_of(panel, events, end, per_year, options)
    if not recursive:
        sample = replace(
            sample, periods={kind: periods[-1:] for kind, periods in sample.periods.items()}
        )
    notes = list(sample.notes)
    jobs = []
    for stream, kind in enumerate(sample.risks):
        start = _reusable(earlier, sample, kind, options) if earlier else None
        if earlier and start is None:
            notes.append(
                f"The intensity of {EVENTS_ARE[kind]} was fitted afresh: the earlier model has"
                " other covariates, breaks or options, or no recursive estimates."
            )
        rng = np.random.default_rng([options.seed, stream, *([end.toordinal()] if start else [])])
        jobs.append(partial(_fit_intensity, sample, kind, options, start, rng, in_full=recursive))
    # BLAS threads would compete with numba's, and their number would change the last digits.
    with threadpool_limits(1, user_api="blas"):
        small = options.sampler != "direct" and sample.counts["rows"] < _MOST_ROWS_AT_ONCE
        fits = together(jobs) if small else [job() for job in jobs]
    posteriors = {kind: posterior for kind, (posterior, _) in zip(sample.risks, fits, strict=True)}
    notes += [caveat for _, caveats in fits for caveat in caveats]
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    shape = sample.covariates, options.horizons, int(per_year), end
    floor = (
        supported_floor(sample.risks[DEFAULT], sample.firm, posteriors[DEFAULT])
        if options.smooth
        else 0.0
    )
    frailty = (
        filter_frailty(sample.risks[DEFAULT], posteriors[DEFAULT]) if options.frailty else None
    )
    return Model(
        *shape,
        sample.counts,
        tuple(notes),
        options,
        posteriors,
        sample.breaks,
        sample.shapes,
        floor,
        frailty,
    )


def _reusable(earlier: Model, sample: Sample, kind: str, options: FitOptions) -> Posterior | None:
    """Return the earlier model's posterior if an update can start from it, or else None."""
    same_options = options_of(earlier).model_copy(update={"seed": options.seed}) == options
    if (
        not same_options
        or earlier.covariates != sample.covariates
        or earlier.breaks.get(kind) != sample.breaks[kind]
    ):
        return None
    posterior = posterior_of(earlier, kind)
    return (
        posterior
        if posterior.recursion and posterior.breaks.columns == sample.risks[kind].design.shape[1]
        else None
    )


def _fit_intensity(
    sample: Sample,
    kind: str,
    options: FitOptions,
    earlier: Posterior | None,
    rng: np.random.Generator,
    *,
    in_full: bool,
) -> tuple[Posterior, list[str]]:
    """Fit one intensity. Return its posterior in the covariates' own units, and any caveats."""
    risk = sample.risks[kind]
    breaks = sample.breaks[kind]
    label = EVENTS_ARE[kind]
    names = sample.covariates[: risk.design.shape[1] - 1]
    times = np.arange(risk.horizons) * risk.period_length
    form = form_of(
        times, names, options.nonpositive if kind == DEFAULT else (), options.long_run, breaks
    )
    # Scaled but not centred: centring would change the model, since most curves have no level.
    moments = [(one.mean(), one.std()) for one in map(tamed, columns_in(risk.design[:, 1:]))]
    mean, scale = np.array([(1.0, 1.0), *moments]).T
    scaled = replace(risk, design=risk.design / scale)
    deviation = np.full(len(scale), options.prior_deviation)
    # The intercept must be free to offset every covariate's mean.
    deviation[0] *= np.linalg.norm(mean / scale)
    # The pseudo-likelihood counts each event many times, so the shrinkage is counted as often.
    copies = overlap(risk, sample.firm)
    pull = copies * shrinkage(scaled, sample.firm)
    prior = wide_prior(form, (deviation**-2 + pull) ** -0.5)
    task = Task(scaled, prior, sample.periods[kind], options.particles, f"fitting {label}")
    modes = find_modes(scaled, prior, rng) if breaks else []
    if modes:
        task = replace(
            task,
            on_mode=particles_on(modes[0], prior, sequential_particles(options.particles), rng),
        )
    sampler = (
        _SAMPLERS[options.sampler] if in_full or options.sampler == "direct" else sample_quickly
    )
    found = (
        _updated(earlier.in_units(1 / scale), task, sampler, rng) if earlier else sampler(task, rng)
    )
    caveats = rival_modes(modes, copies, label)
    if in_full:
        drawn = found.parameters[resample(found.weights, rng)]
        around = curves(drawn[:: -(-len(drawn) // _CENTRE_PARTICLES)], times)
        at_mean = expand(scaled, around, calendar_of(risk.month, form.breaks), at_mean=True)
        caveats = poor_mixing(task, found, at_mean, label) + caveats
        prior_scores = deviation**-2 + copies * pull
        sandwich = sandwich_of(scaled, sample.firm, prior, prior_scores, found.parameters, at_mean)
        found = replace(found, sandwich=sandwich)
    else:
        found = replace(found, recursion=None)
    return found.in_units(scale).as_stored(), caveats


def _updated(
    earlier: Posterior,
    task: Task,
    sampler: Callable[[Task, np.random.Generator], Posterior],
    rng: np.random.Generator,
) -> Posterior:
    """Restart the sampler from the earlier particles, and add the new periods (report 1.3.5)."""
    kept = cast(Recursion, earlier.recursion)
    new = task.periods[task.periods >= min(kept.periods[-1] + 1, task.periods[-1])]
    found = sampler(
        replace(task, periods=new, earlier=earlier.parameters[resample(earlier.weights, rng)]), rng
    )
    added = cast(Recursion, found.recursion)
    count = len(task.periods) - len(new)
    recursion = joined([kept.take(slice(count)), added])
    if not np.array_equal(recursion.periods, task.periods) or outdated(kept, recursion):
        again = sampler(replace(task, particles=min(task.particles, _RENEWAL_PARTICLES)), rng)
        recursion = joined([cast(Recursion, again.recursion).take(slice(count)), added])
    return replace(found, recursion=recursion)
