"""Regression tables from two-phase samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

from .. import _pipeline
from .._common import RandomState, check_choice, root_seed
from .._conventions import TABLE_FIT, carried_over
from .._intake.build import build_sample
from .._intake.roles import Coding, check_auxiliary_is_used, picked
from .._regression import columns
from .._regression.cox import CoxFamily
from .._regression.glm import FAMILIES
from .._regression.solver import Family
from .._regression.steps import TableSteps
from .._results.provenance import Provenance
from .._sample.sample import TwoPhaseSample
from .._scores.final_weights import Weighting, with_final_weights
from .._warnings import distinct, recording
from .._weights.sampling_model import SamplingModel
from .coefficients import Coefficients

_NO_COLUMNS = ("self", "data", "event_level", "censored_level", "outcome_phase")


def _family_name(family: Any) -> str:
    """R's quasi-families differ in their dispersion alone, which the design's variance does not use."""
    name = family.lower().removeprefix("quasi") if isinstance(family, str) else family
    return name if name in ("binomial", "poisson") else check_choice(family, "family", FAMILIES)


class _Regression(Coefficients):
    def _fitted(self, given: dict[str, Any], family_of: Callable[[TwoPhaseSample, columns.Reading], Family]) -> Self:
        self._fit, seed = None, root_seed(self.random_state)
        learns = check_choice(self.enrichment, "enrichment", ("strata", "learned")) == "learned"
        with recording() as raised:
            roles = {role: value for role, value in given.items() if role not in _NO_COLUMNS}
            reading = columns.read(self.formula, given["data"], roles, given["outcome_phase"] == 2)
            model = SamplingModel(self.model_sampling, "model_sampling")
            weighting = Weighting(model, seed, uses_strata=reading.columns.strata is not None, wants_learned=learns)
            sample = self._sample(reading, given, weighting)
            steps = TableSteps.checked(sample, weighting, self.formula, reading, family_of(sample, reading))
            self._fit = _pipeline.run(steps)
        self._provenance = Provenance.of(repr(self), self._settings(), seed, distinct(raised), ("formulaic",))
        return self

    def _sample(self, reading: columns.Reading, given: dict[str, Any], weighting: Weighting) -> TwoPhaseSample:
        """An outcome such as scale(y) needs the weights, which need a sample. That is then built a second time."""
        learns = weighting.wants_learned
        unknown = self.model_sampling is not None and given["invited"] is None
        check_auxiliary_is_used(reading.columns, learns or unknown)
        codes = picked(Coding, given | {"reads_treatment": False})
        build = partial(build_sample, codes=codes, keep_phase1=learns, unknown_probabilities=unknown)
        sample = build(reading.columns)
        if reading.left.reads_the_cohort:
            cohort = reading.left.cohort(with_final_weights(sample, weighting))
            sample = build(replace(reading.columns, Y=reading.left.outcome(cohort)))
        reading.left.check(sample)
        columns.warn_if_the_dot_skips_strata(self.formula, reading, sample)
        if sample.phase1 is not None:
            columns.warn_of_stray_blanks(reading, sample)
        return sample


class TwoPhaseGLM(_Regression):
    """Linear, logistic or Poisson regression for the whole cohort, from a two-phase sample.

    Any variable may be costly, the outcome too: it is, if it is missing on unsampled rows.

    Parameters
    ----------
    formula : str
        In formulaic's syntax, such as ``"y ~ C(stage) + cr(age, df=3) + sex:dose"``.
    family : {"gaussian", "binomial", "poisson"}
        With the identity, logit or log link.
    enrichment : {"strata", "learned"}
        Weight by the design alone, as R's survey does; or rake the weights on what phase 1 says of each unit's
        influence, which is more precise.
    model_sampling : "auto" or classifier, optional
        Estimates the probabilities of a subsample that nobody designed. With ``invited`` it models the response.
    random_state : int, optional
        Seeds ``model_sampling``. Nothing else is random.
    """

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        enrichment: str = "strata",
        model_sampling: Any = None,
        random_state: RandomState = None,
    ) -> None:
        self.formula, self.family, self.enrichment = formula, family, enrichment
        self.model_sampling, self.random_state = model_sampling, random_state

    @carried_over(TABLE_FIT)
    def fit(
        self,
        data: Any,
        *,
        sampled: Any = None,
        sampling_prob: Any = None,
        strata: Any = None,
        auxiliary: Any = None,
        invited: Any = None,
        clusters: Any = None,
        survey_strata: Any = None,
        survey_weight: Any = None,
        offset: Any = None,
        subset: Any = None,
        event_level: Any = None,
        outcome_phase: int | None = None,
    ) -> Self:
        """Fit to a pandas or polars frame with a row for every phase-1 unit.

        Each column is given by its name, a list of names, or its values. ``offset`` is added to the linear predictor,
        as the log of the time at risk is for a rate. The other arguments are those of `TwoPhaseWATE.fit`.
        """
        given, family = dict(locals()), FAMILIES[_family_name(self.family)]
        return self._fitted(given, lambda *_: family)


class TwoPhaseCox(_Regression):
    """Cox regression for the whole cohort, from a case-cohort, nested case-control or any other two-phase sample.

    The left side of ``formula`` is the time of exit, and ``ties`` is ``"efron"`` or ``"breslow"``. The other arguments
    are those of `TwoPhaseGLM`.
    """

    def __init__(
        self,
        formula: str,
        *,
        ties: str = "efron",
        enrichment: str = "strata",
        model_sampling: Any = None,
        random_state: RandomState = None,
    ) -> None:
        self.formula, self.ties, self.enrichment = formula, ties, enrichment
        self.model_sampling, self.random_state = model_sampling, random_state

    @carried_over(TABLE_FIT)
    def fit(
        self,
        data: Any,
        *,
        event: Any = None,
        sampled: Any = None,
        sampling_prob: Any = None,
        strata: Any = None,
        auxiliary: Any = None,
        invited: Any = None,
        clusters: Any = None,
        survey_strata: Any = None,
        survey_weight: Any = None,
        entry: Any = None,
        baseline_strata: Any = None,
        subset: Any = None,
        event_level: Any = None,
        censored_level: Any = None,
        outcome_phase: int | None = None,
    ) -> Self:
        """As `TwoPhaseGLM.fit`, with these columns too.

        Parameters
        ----------
        event : column
            How follow-up ended: 1 for the event, 0 for censored. With more levels, ``event_level`` names the event
            and ``censored_level`` the censoring. A competing event censors too, so the hazards are cause-specific.
        entry : column, optional
            The time after which the unit is at risk, on the scale of the exit.
        baseline_strata : column or columns, optional
            Groups with a baseline hazard of their own. ``strata`` are those of the sampling.
        """
        given, is_efron = dict(locals()), check_choice(self.ties, "ties", ("efron", "breslow")) == "efron"
        if event is None:
            raise ValueError("Name the column that says how follow-up ended as event=..., with 1 for the event.")

        def family_of(sample: TwoPhaseSample, reading: columns.Reading) -> Family:
            return CoxFamily.of(sample, reading.extras, is_efron)

        return self._fitted(given, family_of)
