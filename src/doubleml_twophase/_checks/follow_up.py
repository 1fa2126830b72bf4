"""Whether the follow-up supports a risk by the horizon."""

import numpy as np

from .._columns.follow_up import CENSORED, EVENT, FEW_EVENTS, FollowUp
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn


def check_horizon(sample: TwoPhaseSample, follow_up: FollowUp) -> None:
    """Whether the sampled units of each arm say anything about the risk by the horizon."""
    time, horizon, name = follow_up.time, follow_up.horizon, sample.outcome_name
    if np.isinf(horizon):
        return
    if np.isin(time, (0, 1)).all() and time.min() < time.max():
        raise ValueError(
            f"The follow-up time {name!r} is 0 or 1 for everyone, like an event indicator. Pass the time followed "
            "as the outcome, and the indicator as event= (event_col)."
        )
    if not follow_up.event_seen.any():
        first = time[follow_up.status == EVENT].min()
        raise ValueError(f"No sampled unit has the event by horizon={horizon:g}; the first is at {first:g}. Raise it.")
    for label, inside in sample.arms():
        last = time[inside].max()
        ends_censored = (follow_up.status[inside & (time == last)] == CENSORED).any()
        if last < horizon and (ends_censored or time.max() < horizon):
            raise ValueError(
                f"horizon={horizon:g} is past the follow-up: no sampled {label} unit was followed beyond "
                f"{name}={last:g}, so the risk after that is unknown. Choose an earlier horizon, in the same unit."
            )
        if (events := int(follow_up.event_seen[inside].sum())) < FEW_EVENTS:
            warn(
                f"Only {events} sampled {label} units have the event by horizon={horizon:g}, so that arm's risk is "
                "barely estimated and the interval is unreliable. Choose a later horizon, or sample more cases.",
                SamplingWarning,
            )
