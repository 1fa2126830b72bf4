"""Whether the follow-up is what it seems, and supports a risk by the horizon.

What the other checks need to know of a censored outcome is here too.
"""

from collections.abc import Callable

import numpy as np

from .._columns.covariates import Covariates
from .._columns.endings import CENSORED, EVENT
from .._columns.follow_up import FEW_EVENTS, FollowUp
from .._common import Array, listing
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, safe_count, warn

_NEIGHBOURS = 3  # A time is compared with so many distinct times beside it, so that no single one decides.
_FEW_DISTINCT_TIMES = 6  # With no more, the times may be those of a few visits, and a gap says nothing.

# A count of ties is a pile if it exceeds a multiple of the usual count by some of that count's Poisson SDs.
_PILE_FACTOR = 2  # Allows for a hazard that changes, which matters where counts are large.
_PILE_SDS = 5  # Allows for chance, which matters where they are small.
_MANY_AT_ZERO = 0.2  # Of the censored units. A smaller share may really have left on the day of entry.

_FILLERS = (99, 888, 999, 8888, 9998, 9999, 99999, 999999)  # Common codes for an unknown time.
# A time is far beyond the others if it is so many times the one before.
_GAP_BEFORE_FILLER = 1.5  # Looking like a code is evidence already.
_GAP_BEFORE_ANY = 10  # Any other value must be beyond what a long tail gives.

_LONG_IDLE = 0.2  # Of the horizon. A shorter wait for the first event or loss passes as a latent period.
_EVENTS_MISSED = 4  # Where so many are expected, chance gives none with the probability e^-4 = 2%.

_CLEAR_Z = 3  # Chance passes it in 0.3% of tests, and an auxiliary column must pass it in three.
_MATERIAL_SLOPE = 0.1  # A log hazard ratio for each standard deviation. A large sample shows smaller ones clearly.
_COLLINEAR = 1e-10  # If the controls leave less of a column's sum of squares, the rest is rounding error.


def check_times(follow_up: FollowUp, name: str) -> None:
    """Refuse an indicator in place of the times, and warn of times that seem to be cut short or filled in."""
    time = follow_up.time
    label = f"The follow-up time {name!r}"
    if np.isin(time, (0, 1)).all() and time.min() < time.max():
        raise ValueError(
            f"{label} is 0 or 1 for everyone, like an event indicator. Pass the time followed as the outcome, and the "
            "indicator as event= (event_col)."
        )
    _warn_of_piled_events(follow_up, label)
    warn_of_fillers(follow_up, label)


def check_horizon(sample: TwoPhaseSample, follow_up: FollowUp) -> None:
    """Whether the sampled units of each arm say anything about the risk by the horizon."""
    horizon = follow_up.horizon
    if np.isinf(horizon):
        return
    check_times(follow_up, sample.outcome_name)
    if not follow_up.event_seen.any():
        first = follow_up.time[follow_up.status == EVENT].min()
        raise ValueError(f"No sampled unit has the event by horizon={horizon:g}; the first is at {first:g}. Raise it.")
    _warn_of_late_start(follow_up, f"The follow-up time {sample.outcome_name!r}")
    for arm_name, in_arm in sample.arms():
        _refuse_short_follow_up(follow_up, in_arm, arm_name, sample.outcome_name)
        _warn_of_few_events(follow_up, in_arm, arm_name)


def _refuse_short_follow_up(follow_up: FollowUp, in_arm: Array, arm_name: str, time_name: str) -> None:
    """An arm may end before the horizon only if its last units have events, and another arm reaches the horizon."""
    time = follow_up.time
    horizon = follow_up.horizon
    last = time[in_arm].max()
    ends_censored = (follow_up.status[in_arm & (time == last)] == CENSORED).any()
    if last < horizon and (ends_censored or time.max() < horizon):
        raise ValueError(
            f"horizon={horizon:g} is past the follow-up: no sampled {arm_name} unit was followed beyond "
            f"{time_name}={last:g}, so the risk after that is unknown. Choose an earlier horizon, in the same unit."
        )


def _warn_of_few_events(follow_up: FollowUp, in_arm: Array, arm_name: str) -> None:
    n_events = int(follow_up.event_seen[in_arm].sum())
    if n_events < FEW_EVENTS:
        end = (
            f"sampled {arm_name} units have the event by horizon={follow_up.horizon:g}, so that arm's risk is barely "
            "estimated and the interval is unreliable. Choose a later horizon, or sample more cases."
        )
        warn(f"Only {n_events} {end}", SamplingWarning, safe=f"Very few {end}")


def _is_pile(count: int, usual: float) -> bool:
    """Whether ``count`` ties at one time are far more than the ``usual`` number at other times."""
    return bool(count >= FEW_EVENTS and count > _PILE_FACTOR * usual + _PILE_SDS * np.sqrt(usual))


def _warn_of_piled_events(follow_up: FollowUp, label: str) -> None:
    """Warn of far more events at the very last time, or at the horizon, than are tied at other times."""
    horizon = follow_up.horizon
    event_times, counts = np.unique(follow_up.time[follow_up.status == EVENT], return_counts=True)
    last = follow_up.time.max()
    if len(event_times) < 2:
        return
    counts_just_before = counts[-1 - _NEIGHBOURS : -1]
    is_piled_at_last = event_times[-1] == last and _is_pile(counts[-1], counts_just_before.mean())
    if is_piled_at_last and (follow_up.status[follow_up.time == last] == EVENT).all():
        end = (
            "ends in an event for everyone who has its largest value, as if the study's end counted as one. If the "
            "indicator is a censoring flag, set event_level=0. If that value stands for an unknown time, correct it."
        )
        warn(f"{label} (up to {last:g}) {end}", SamplingWarning, safe=f"{label} {end}")
        return

    at_horizon = event_times == horizon
    if not at_horizon.any():
        return
    if last == horizon:
        is_piled_at_horizon = is_piled_at_last
    else:
        is_piled_at_horizon = _is_pile(counts[at_horizon][0], counts[~at_horizon].max())
    if is_piled_at_horizon:
        warn(
            f"{label} has far more events exactly at horizon={horizon:g} than just before. If later times were cut "
            "to the horizon, their events now count as if they came by then, and the risks are too high. Pass the "
            "times uncut, or mark those units as censored.",
            SamplingWarning,
            safe=True,
        )


def warn_of_fillers(follow_up: FollowUp, label: str) -> None:
    """Warn of a time that may stand for "unknown": zero for the censored, or one far beyond the rest, such as 9999."""
    remedy = "Give each unit the time of its event or, without one, the time when it was last seen."
    n_at_zero = _pile_at_zero(follow_up.time[follow_up.status == CENSORED])
    if n_at_zero is not None:
        end = f"censored units, who then count as never followed. If 0 is a filler, the risks are wrong. {remedy}"
        warn(
            f"{label} is 0 for {n_at_zero:,} {end}",
            SamplingWarning,
            safe=f"{label} is 0 for {safe_count(n_at_zero)} {end}",
        )
    far_time = _time_beyond_a_gap(follow_up.time)
    if far_time is not None:
        end = f"far beyond all others. If that is a filler, the risks are wrong. {remedy}"
        warn(f"{label} has the value {far_time:g}, which is {end}", SamplingWarning, safe=f"{label} has a value {end}")


def _pile_at_zero(censoring_times: Array) -> int | None:
    """How many of the times are 0, if that is a large share of them and far more than at the next times."""
    distinct, counts = np.unique(censoring_times, return_counts=True)
    n_at_zero = int(counts[distinct == 0].sum())
    usual = counts[1 : 1 + _NEIGHBOURS].max(initial=0)
    if n_at_zero > _MANY_AT_ZERO * counts.sum() and _is_pile(n_at_zero, usual):
        return n_at_zero
    return None


def _time_beyond_a_gap(time: Array) -> float | None:
    """Of the few largest distinct times, the first that is far beyond the one before it."""
    distinct = np.unique(time[time > 0])
    if len(distinct) <= _FEW_DISTINCT_TIMES:
        return None
    largest = distinct[-_NEIGHBOURS:]
    preceding = distinct[-_NEIGHBOURS - 1 : -1]
    least_ratio = np.where(np.isin(largest, _FILLERS), _GAP_BEFORE_FILLER, _GAP_BEFORE_ANY)
    is_far = largest > preceding * least_ratio
    return float(largest[is_far][0]) if is_far.any() else None


def _warn_of_late_start(follow_up: FollowUp, label: str) -> None:
    """Warn if nothing happens for longer than even a hazard that rises with the square of time would explain.

    Under that hazard, the share s^3 of the events come within the share s of the horizon.
    """
    time = follow_up.time
    event_times = time[(follow_up.status != CENSORED) & (time <= follow_up.horizon)]
    idle_share = time.min() / follow_up.horizon
    is_long_idle = idle_share > _LONG_IDLE and len(event_times) * idle_share**3 > _EVENTS_MISSED
    if is_long_idle and len(np.unique(event_times)) > _FEW_DISTINCT_TIMES:
        end = (
            "as when it is an age or a calendar year. Everyone is taken to be followed from time 0, so units who "
            "entered later make the risks wrong. If so, subtract each unit's time of entry, and list that among the "
            "covariates."
        )
        warn(
            f"{label} shows no event or loss before {time.min():g}, {end}",
            SamplingWarning,
            safe=f"{label} shows no event or loss for a long while, {end}",
        )


def warn_if_lost_were_not_drawn(
    follow_up: FollowUp | None, units: Array | slice, drawn: Array, could_miss: Callable[[Array], bool]
) -> bool:
    """Warn if controls were drawn only from the units that stayed, which no model of sampling can repair.

    The result says whether they were. ``follow_up`` covers phase 1, and is None unless that has a censored outcome.
    ``units`` are the rows of positive weight, and ``drawn`` marks some of those. ``could_miss`` says whether the draw
    could have missed a whole group of them by chance.
    """
    if follow_up is None:
        return False
    time = follow_up.time[units]
    is_lost = follow_up.is_censored[units]
    first_drawn_loss = time[is_lost & drawn].min(initial=follow_up.horizon)
    is_lost_early = is_lost & (time < first_drawn_loss)
    is_control = follow_up.event_seen[units] == 0
    if not (is_control & ~is_lost_early & ~drawn).any():
        return False
    # One filler on the unsampled rows is a placeholder, which has its own warning.
    if np.ptp(time[~drawn]) == 0 or could_miss(is_lost_early):
        return False
    start = f"None of the {is_lost_early.mean():.0%} of the cohort who were lost"
    end = (
        "was sampled, as if controls had been drawn from those who stayed. The results are then biased, and neither "
        "more strata nor estimated probabilities repair that. Measure a random sample of the lost, as a stratum of "
        "their own. Or pass the sampled rows alone, with survey_weight=1/(q G): G is the chance of not being lost by "
        "the earlier of the unit's own time and the time of the draw, from a model of losses in the whole cohort; and "
        "q is that of being drawn if not lost."
    )
    if first_drawn_loss == follow_up.horizon:
        warn(f"{start} before the horizon {end}", SamplingWarning, safe=True)
    else:
        # That time is one unit's own, so a report leaves it out.
        warn(f"{start} before time {first_drawn_loss:.3g} {end}", SamplingWarning, safe=f"{start} earliest {end}")
    return True


def unsampled_times_vary(time: Array | None, design: Design) -> bool:
    """Whether the unsampled rows differ in their follow-up ``time`` (n,), which a placeholder would not.

    ``time`` is None for a variable that is not a censored outcome.
    """
    return time is not None and bool(np.ptp(time[~design.sampled]) > 0)


def matches_unsampled_time(time: Array | None, design: Design) -> Array:
    """Which sampled units, (m,), have the one follow-up time that the unsampled rows share. Without one, all do."""
    if time is None or unsampled_times_vary(time, design):
        return np.ones(design.m, dtype=bool)
    first_unsampled = design.sampled.argmin()
    return np.asarray(time[design.rows] == time[first_unsampled])


def check_auxiliary(sample: TwoPhaseSample, counts: dict[str, Array]) -> None:
    """Warn of an auxiliary column that explains the residuals of both hazards, which makes censoring informative.

    ``counts`` has, for each hazard, the sampled units' observed and expected counts as (2, m).
    """
    assert sample.phase1 is not None and sample.follow_up is not None
    auxiliary = sample.phase1.covariates.select(sample.auxiliary_names).take(sample.rows)
    adjusted_for = np.column_stack([sample.in_arm.T, _centred_matrix(sample.covariates)])
    blocks = [_centred_matrix(auxiliary.select([name])) for name in auxiliary.names]
    terms = np.hstack(blocks)
    name_of_term = np.repeat(auxiliary.names, [block.shape[1] for block in blocks])

    everyone = np.ones(sample.m, dtype=bool)
    event_free = sample.follow_up.status == CENSORED
    explains_all = np.ones(terms.shape[1], dtype=bool)
    # A later record of the event also goes with less censoring, but not among those who never have the event.
    for hazard, rows in (("event", everyone), ("censoring", everyone), ("censoring", event_free)):
        observed, expected = counts[hazard][:, rows]
        explains_all &= _explains_hazard(terms[rows], adjusted_for[rows], sample.weight[rows], observed, expected)
    if names := list(dict.fromkeys(name_of_term[explains_all].tolist())):
        warn(
            f"The auxiliary column {listing(names)} predicts both censoring and the event, beyond the covariates. "
            "Auxiliary columns are not adjusted for, so those who leave differ from those who stay, and the risks "
            "are biased. If it is known at entry, as the date of entry is, list it among the phase-1 covariates.",
            SamplingWarning,
            safe=True,
        )


def _centred_matrix(covariates: Covariates) -> Array:
    """The encoded covariates less their means, as (n_units, n_terms). A missing value is put at the mean."""
    matrix, _ = covariates.encoded
    known = ~np.isnan(matrix)
    means = np.nansum(matrix, axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, matrix - means, 0)


def _explains_hazard(terms: Array, controls: Array, weight: Array, observed: Array, expected: Array) -> Array:
    """For each term: by a score test, is its part beyond the controls clearly and materially tied to the hazard?

    With O and E a unit's observed and expected counts, and r the term's residual on the controls under the weights w E,

        the score is U = sum w (O - E) r, its robust variance sum (w (O - E) r)^2, and the information I = sum w E r^2.

    The log hazard ratio for one standard deviation of r is about U / sqrt(I sum w E).
    ``terms`` is (n_units, n_terms), ``controls`` is (n_units, n_controls), and the others are (n_units,).
    """
    root_weight = np.sqrt(weight * expected)[:, None]
    coefficients = np.linalg.lstsq(root_weight * controls, root_weight * terms, rcond=None)[0]
    residuals = terms - controls @ coefficients
    unit_scores = (weight * (observed - expected))[:, None] * residuals
    absolute_score = np.abs(unit_scores.sum(axis=0))
    information = ((root_weight * residuals) ** 2).sum(axis=0)

    is_new = information > _COLLINEAR * ((root_weight * terms) ** 2).sum(axis=0)
    is_clear = absolute_score > _CLEAR_Z * np.sqrt((unit_scores**2).sum(axis=0))
    is_material = absolute_score > _MATERIAL_SLOPE * np.sqrt(information * (root_weight**2).sum())
    return np.asarray(is_new & is_clear & is_material)
