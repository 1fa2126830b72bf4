"""One probability for each unit, where phase 1 is continuous."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.subpopulation import refuse_domain
from .._columns import coding
from .._columns.tables import Table, check_aligned, single_column
from .._common import RandomState, check_fraction
from .._results.fitted import fit_of
from .._sample.sample import TwoPhaseSample
from ._cells import Cells
from ._cohort import read_weights, refuse_missing, relative_weights, with_stand_ins
from ._exposure import is_pilots_treatment
from ._inputs import read_tables
from ._pilot import unit_spread
from ._plan import Plan

_OTHER_UNITS = "The pilot was fitted on other units, or in another order, than T. Use the same cohort."


def unit_probabilities(
    size: float,
    T: Any,
    phase1: Any = None,
    *,
    pilot: Any = None,
    confidence: Any = None,
    treatment_confidence: Any = None,
    propensity: Any = None,
    survey_weight: Any = None,
    estimands: Any = "ATE",
    importance: Any = None,
    floor: float | None = None,
    treated_level: Any = None,
    categories: Any = None,
    proxy_accuracy: Any = None,
    random_state: RandomState = None,
) -> pd.Series:
    """An optimal sampling probability for each unit, where phase 1 is too fine for strata.

    This is Neyman allocation with each unit as a stratum of its own. Use it where phase 1 has continuous covariates, or
    a machine's confidence in its labels. The probabilities are those of a `Plan` by unit, which can also predict
    standard errors and the sample size that a precision takes.

    Parameters
    ----------
    size : float
        The expected number of units in phase 2.
    T : array-like of shape (n_units,)
        The treatment of every phase-1 unit. If the treatment is to be measured in phase 2, this is its cheap proxy.
    phase1 : array-like or data frame, optional
        The covariates that are known for everyone. Without a pilot, the propensity score is estimated from them. With a
        pilot, they may include a phase-1 outcome or a proxy.
    pilot : fitted estimator, optional
        An estimator of effects that was fitted to a pilot sample of the same cohort, in the same order. The size of its
        residuals is regressed on phase 1 and the confidences, as in `Plan.from_fit`. Without it, the rule of
        `Plan.from_phase1` is used. A continuous exposure needs a pilot. A pilot brings its own survey weights and arms,
        and has no need of ``propensity``, ``survey_weight``, ``treated_level``, ``categories`` or ``proxy_accuracy``.
    confidence : array-like of shape (n_units,), optional
        For a yes/no outcome that phase 2 will measure: a machine's probability of a yes, or its confidence that its
        label is right. Doubtful units are sampled more often.
    treatment_confidence : array-like of shape (n_units,), optional
        For a treatment that phase 2 will measure: a machine's confidence that its label ``T`` is right.
    propensity : float or array-like of shape (n_units,), optional
        The known chance of treatment in a randomised trial. By default it is estimated from ``phase1``.
    survey_weight : array-like of shape (n_units,), optional
        The weights of phase 1, if that is itself a survey. A unit of weight zero is not drawn, and costs nothing.
    estimands : str, Estimand or list of them, default="ATE"
        The effects to design for: "ATE", "ATT", "ATU", "ATO" or an `Estimand`.
    importance : array-like, optional
        How much each estimand counts when one design must serve several. Give one weight for each estimand or, with
        three or more arms, one for each estimand and pair of arms, in the order of `Plan.predicted_se`. By default all
        count alike.
    floor : float, optional
        The lowest sampling probability allowed. By default it is a quarter of the average, so that a wrong model costs
        little. Pass 0 for no floor.
    treated_level : label, optional
        The value of ``T`` that counts as treated, where the treatment is not coded 0 and 1.
    categories : list, optional
        The arms, with the reference first, if there are three or more. The design is a compromise over every pair of
        them.
    proxy_accuracy : (float, float), optional
        For a misclassified treatment, in place of ``treatment_confidence``: a guess at the sensitivity and the
        specificity of ``T``. These say how often it is right among the treated and among the untreated. The outcome or
        a confounder is then taken to be costly as well.
    random_state : int, optional
        Has no effect, since nothing here is drawn at random.

    Returns
    -------
    pandas.Series
        The sampling probability of each phase-1 unit. They add up to ``size``. Pass them to `draw_poisson`.

    Examples
    --------
    In a trial, people will check 200 of the 1,000 outcomes that a machine has labelled. Doubtful labels are checked
    more often, and so are those of the smaller arm.

    >>> import numpy as np
    >>> from doubleml_twophase import design
    >>> rng = np.random.default_rng(0)
    >>> treated = rng.random(1000) < 0.3
    >>> confidence = rng.choice([0.6, 0.99], size=1000)
    >>> q = design.unit_probabilities(200, treated, propensity=0.3, confidence=confidence)
    >>> print(q.groupby([treated, confidence]).mean().round(2))
    False  0.60    0.19
           0.99    0.11
    True   0.60    0.43
           0.99    0.26
    Name: q, dtype: float64
    """
    if pilot is None:
        plan = Plan.from_phase1(
            T,
            phase1=phase1,
            confidence=confidence,
            treatment_confidence=treatment_confidence,
            propensity=propensity,
            survey_weight=survey_weight,
            estimands=estimands,
            importance=importance,
            treated_level=treated_level,
            categories=categories,
            proxy_accuracy=proxy_accuracy,
        )
    else:
        fit = fit_of(pilot)
        refuse_domain(fit.sample, "A plan")
        tables = read_tables(
            T=T,
            phase1=phase1,
            confidence=confidence,
            treatment_confidence=treatment_confidence,
            survey_weight=survey_weight,
        )
        _check_pilots_cohort(fit.sample, tables)
        spread = unit_spread(fit, fit.estimands(estimands), tables)
        cells, spread = Cells.of_pilot(fit, spread, response_rate=None, by_unit=True)
        plan = Plan(cells, spread, importance)
    n_units = plan.full_cost()
    if not 1 <= size <= n_units:
        raise ValueError(f"size must be a number of units from 1 to {n_units:.0f}, not {size!r}.")
    # None asks for the default floor, and 0 for none at all.
    if floor:
        floor = check_fraction(floor, "floor")
    return plan.probabilities(size, floor=floor)


def _check_pilots_cohort(sample: TwoPhaseSample, tables: dict[str, Table]) -> None:
    """Refuse columns whose length, survey weights or treatment are not those that the pilot was fitted with."""
    if len(tables["T"]) != sample.n:
        raise ValueError(_OTHER_UNITS)
    check_aligned(tables)
    weight = relative_weights(sample.design.survey_weight())
    if "survey_weight" in tables and not np.allclose(read_weights(tables), weight):
        raise ValueError("survey_weight is not what the pilot was fitted with. Fit the pilot with these weights.")
    filled_in = with_stand_ins({"T": tables["T"]}, weight)
    treatment = single_column(filled_in["T"], "The treatment")
    codes = coding.factorize(treatment)[0]
    refuse_missing(treatment, codes < 0)
    if not is_pilots_treatment(sample.without_instrument, treatment, codes, has_weight=weight > 0):
        raise ValueError(_OTHER_UNITS)
