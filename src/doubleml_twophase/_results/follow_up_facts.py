"""The lines of a printout or a report that describe the follow-up of a censored outcome."""

from .._sample.sample import TwoPhaseSample


def follow_up_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """The horizon, the numbers of events and censored units, and how the event indicator was read.

    An outcome without follow-up times has no such lines. With ``safe``, as in a report, small counts are withheld.
    """
    if sample.follow_up is None:
        return []
    return sample.follow_up.facts(safe)
