"""What a censored outcome changes in the usual results: the lines on its follow-up, and what is refused."""

from .._sample.sample import TwoPhaseSample


def follow_up_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """The horizon, the numbers of events and censored units, and how the event indicator was read.

    An outcome without follow-up times has no such lines. With ``safe``, as in a report, small counts are withheld.
    """
    if sample.follow_up is None:
        return []
    return sample.follow_up.facts(safe)


def allows_sensitivity_analysis(sample: TwoPhaseSample) -> bool:
    """The bounds rest on the outcome's residual variance, so every sampled unit's outcome must be known."""
    return not sample.is_censored


def refuse_sensitivity_under_censoring(sample: TwoPhaseSample) -> None:
    if not allows_sensitivity_analysis(sample):
        raise NotImplementedError(
            "Sensitivity bounds are not available for a censored outcome: cf_y is a share of the outcome's variance, "
            "and a hidden confounder could drive censoring too. Use a horizon before which nobody is censored."
        )


def refuse_models_under_censoring(sample: TwoPhaseSample) -> None:
    if sample.is_censored:
        raise NotImplementedError(
            "With a censored outcome the models are fitted to person-period rows, and cannot be shown. scores() "
            "has each unit's propensity score and predicted risks."
        )
