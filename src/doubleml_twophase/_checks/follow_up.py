"""Whether the follow-up is what it seems, and supports a risk by the horizon."""

import numpy as np

from .._columns.covariates import Covariates
from .._columns.endings import CENSORED, EVENT
from .._columns.follow_up import FEW_EVENTS, FollowUp
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, safe_count, warn

_NEIGHBOURS = 3
_PILE_SDS = 5
_MANY_AT_ZERO = 0.2
_FILLERS = (99, 888, 999, 8888, 9998, 9999, 99999, 999999)
_GAP_BEFORE_FILLER, _GAP_BEFORE_ANY = 1.5, 10
_LONG_IDLE = 0.2
_EVENTS_MISSED = 4
_CLEAR_Z = 3
# A log hazard ratio for each standard deviation.
_MATERIAL_SLOPE = 0.1


def check_times(follow_up: FollowUp, name: str) -> None:
    time, label = follow_up.time, f"The follow-up time {name!r}"
    if np.isin(time, (0, 1)).all() and time.min() < time.max():
        raise ValueError(
            f"{label} is 0 or 1 for everyone, like an event indicator. Pass the time followed as the outcome, and the "
            "indicator as event= (event_col)."
        )
    _warn_of_piled_events(follow_up, label)
    warn_of_fillers(follow_up, label)


def check_horizon(sample: TwoPhaseSample, follow_up: FollowUp) -> None:
    """Whether the sampled units of each arm say anything about the risk by the horizon."""
    time, horizon, name = follow_up.time, follow_up.horizon, sample.outcome_name
    if np.isinf(horizon):
        return
    check_times(follow_up, name)
    if not follow_up.event_seen.any():
        first = time[follow_up.status == EVENT].min()
        raise ValueError(f"No sampled unit has the event by horizon={horizon:g}; the first is at {first:g}. Raise it.")
    _warn_of_late_start(follow_up, f"The follow-up time {name!r}")
    for label, inside in sample.arms():
        last = time[inside].max()
        ends_censored = (follow_up.status[inside & (time == last)] == CENSORED).any()
        if last < horizon and (ends_censored or time.max() < horizon):
            raise ValueError(
                f"horizon={horizon:g} is past the follow-up: no sampled {label} unit was followed beyond "
                f"{name}={last:g}, so the risk after that is unknown. Choose an earlier horizon, in the same unit."
            )
        if (events := int(follow_up.event_seen[inside].sum())) < FEW_EVENTS:
            rest = (
                f"sampled {label} units have the event by horizon={horizon:g}, so that arm's risk is barely "
                "estimated and the interval is unreliable. Choose a later horizon, or sample more cases."
            )
            warn(f"Only {events} {rest}", SamplingWarning, safe=f"Very few {rest}")


def _stands_out(count: int, usual: float) -> bool:
    return bool(count >= FEW_EVENTS and count > 2 * usual + _PILE_SDS * np.sqrt(usual))


def _warn_of_piled_events(follow_up: FollowUp, label: str) -> None:
    """At the horizon or the very last time, against the ties that the events have elsewhere."""
    time, horizon = follow_up.time, follow_up.horizon
    points, counts = np.unique(time[follow_up.status == EVENT], return_counts=True)
    last, at_horizon = time.max(), points == horizon
    if len(points) < 2:
        return
    piled_last = points[-1] == last and _stands_out(counts[-1], counts[-1 - _NEIGHBOURS : -1].mean())
    if piled_last and (follow_up.status[time == last] == EVENT).all():
        text = (
            "{} ends in an event for everyone who has its largest value, as if the study's end counted as one. If the "
            "indicator is a censoring flag, set event_level=0. If that value stands for an unknown time, correct it."
        )
        warn(text.format(f"{label} (up to {last:g})"), SamplingWarning, safe=text.format(label))
    elif at_horizon.any() and (
        piled_last if last == horizon else _stands_out(counts[at_horizon][0], counts[~at_horizon].max())
    ):
        warn(
            f"{label} has far more events exactly at horizon={horizon:g} than just before. If later times were cut "
            "to the horizon, their events now count as if they came by then, and the risks are too high. Pass the "
            "times uncut, or mark those units as censored.",
            SamplingWarning,
            safe=True,
        )


def warn_of_fillers(follow_up: FollowUp, label: str) -> None:
    """Zero for the censored, or a value far beyond the others, such as 9999."""
    remedy = "Give each unit the time of its event or, without one, the time when it was last seen."
    points, counts = np.unique(follow_up.time[follow_up.status == CENSORED], return_counts=True)
    at_zero = counts[points == 0].sum()
    if at_zero > _MANY_AT_ZERO * counts.sum() and _stands_out(at_zero, counts[1 : 1 + _NEIGHBOURS].max(initial=0)):
        text = "{} is 0 for {} censored units, who then count as never followed. If 0 is a filler, the risks are wrong."
        shown, safe = (f"{text.format(label, count)} {remedy}" for count in (f"{at_zero:,}", safe_count(at_zero)))
        warn(shown, SamplingWarning, safe=safe)
    distinct = np.unique(follow_up.time[follow_up.time > 0])
    before, after = distinct[:-1][-_NEIGHBOURS:], distinct[1:][-_NEIGHBOURS:]
    far = after > before * np.where(np.isin(after, _FILLERS), _GAP_BEFORE_FILLER, _GAP_BEFORE_ANY)
    if len(distinct) > 2 * _NEIGHBOURS and far.any():
        text = "{} has {} far beyond all others. If that is a filler, the risks are wrong."
        values = f"the value {after[far][0]:g}, which is", "a value"
        shown, safe = (f"{text.format(label, value)} {remedy}" for value in values)
        warn(shown, SamplingWarning, safe=safe)


def _warn_of_late_start(follow_up: FollowUp, label: str) -> None:
    """Nothing happens for longer than even a hazard that rises with the square of time would explain."""
    time, horizon = follow_up.time, follow_up.horizon
    ends, idle = time[(follow_up.status != CENSORED) & (time <= horizon)], time.min() / horizon
    if idle > _LONG_IDLE and len(ends) * idle**3 > _EVENTS_MISSED and len(np.unique(ends)) > 2 * _NEIGHBOURS:
        text = (
            "{} shows no event or loss {}, as when it is an age or a calendar year. Everyone is taken to be followed "
            "from time 0, so units who entered later make the risks wrong. If so, subtract each unit's time of entry, "
            "and list that among the covariates."
        )
        shown, safe = (text.format(label, when) for when in (f"before {time.min():g}", "for a long while"))
        warn(shown, SamplingWarning, safe=safe)


def check_auxiliary(sample: TwoPhaseSample, counts: dict[str, Array]) -> None:
    """Whether an auxiliary column explains the residuals of both hazards. ``counts`` are observed and expected."""
    assert sample.phase1 is not None and sample.follow_up is not None
    known = sample.phase1.covariates.select(sample.auxiliary_names).take(sample.rows)
    controls = np.column_stack([sample.in_arm.T, _centred(sample.covariates)])
    everyone, event_free = np.ones(sample.m, dtype=bool), sample.follow_up.status == CENSORED
    columns = [_centred(known.select([name])) for name in known.names]
    values, owners = np.hstack(columns), np.repeat(known.names, [own.shape[1] for own in columns])
    # A later record of the event also goes with less censoring, but not among those who never have the event.
    explains = [
        _explains(values[rows], controls[rows], sample.weight[rows], *counts[name][:, rows])
        for name, rows in (("event", everyone), ("censoring", everyone), ("censoring", event_free))
    ]
    if names := list(dict.fromkeys(owners[np.all(explains, axis=0)].tolist())):
        warn(
            f"The auxiliary column {listing(names)} predicts both censoring and the event, beyond the covariates. "
            "Auxiliary columns are not adjusted for, so those who leave differ from those who stay, and the risks "
            "are biased. If it is known at entry, as the date of entry is, list it among the phase-1 covariates.",
            SamplingWarning,
            safe=True,
        )


def _centred(covariates: Covariates) -> Array:
    """Encoded, with a missing value at the mean."""
    matrix = covariates.encoded[0]
    known = ~np.isnan(matrix)
    return np.where(known, matrix - np.nansum(matrix, axis=0) / np.maximum(known.sum(axis=0), 1), 0)


def _explains(values: Array, controls: Array, weight: Array, observed: Array, expected: Array) -> Array:
    """For each column: by a score test, is its part beyond the controls clearly and materially tied to the hazard?"""
    root = np.sqrt(weight * expected)[:, None]
    rest = values - controls @ np.linalg.lstsq(root * controls, root * values, rcond=None)[0]
    terms, information = (weight * (observed - expected))[:, None] * rest, ((root * rest) ** 2).sum(axis=0)
    score, is_new = np.abs(terms.sum(axis=0)), information > 1e-10 * ((root * values) ** 2).sum(axis=0)
    is_clear = score > _CLEAR_Z * np.sqrt((terms**2).sum(axis=0))
    return np.asarray(is_new & is_clear & (score > _MATERIAL_SLOPE * np.sqrt(information * (root**2).sum())))
