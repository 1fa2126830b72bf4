"""Regression tables from two-phase samples."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pandas as pd

from .. import _pipeline
from .._common import RandomState, check_choice, root_seed
from .._conventions import ROBUST_SET, TABLE_FIT, carried_over
from .._intake.build import build_sample
from .._intake.options import Options
from .._intake.roles import Coding, check_auxiliary_is_used
from .._regression import columns, first_stage, hazard_checks
from .._regression.absorbed import Absorbed
from .._regression.cox import CoxFamily
from .._regression.glm import FAMILIES
from .._regression.matched import Matched, with_sets_as_clusters
from .._regression.people import by_person
from .._regression.solver import Family
from .._regression.steps import TableSteps
from .._regression.two_stage import TwoStage
from .._results.fitted import table_of
from .._results.provenance import Provenance
from .._sample.sample import TwoPhaseSample
from .._scores.anderson_rubin import Intervals
from .._scores.final_weights import Weighting, with_final_weights
from .._warnings import distinct, recording
from .._weights.sampling_model import SamplingModel
from .coefficients import Coefficients


def _family_name(family: Any) -> str:
    """The key in FAMILIES. R's quasi-families differ in their dispersion alone, which the variance does not use."""
    if isinstance(family, str) and family.lower() in ("quasibinomial", "quasipoisson"):
        return family.lower().removeprefix("quasi")
    return check_choice(family, "family", FAMILIES)


class _Regression(Coefficients, ABC):
    """An estimator of a regression table. A subclass names its columns in ``fit``, and supplies the model's family.

    `columns.read` finds the columns in the data and sorts them into `Columns`, `build_sample` makes a checked sample
    of those, and `_pipeline.run` takes the sample through the steps of `TableSteps`.
    """

    @abstractmethod
    def _family(self, sample: TwoPhaseSample, reading: columns.Reading) -> Family:
        """The model's objective and its derivatives."""

    def _adapted(self, reading: columns.Reading) -> columns.Reading:
        """The reading with any columns that follow from the model."""
        return reading

    def _fit_table(
        self,
        data: Any,
        roles: dict[str, Any],
        *,
        event_level: Any,
        outcome_phase: int | None,
        censored_level: Any = None,
    ) -> None:
        """Fit the formula to ``data``.

        ``roles`` has for each role a column's name, a list of names, the values, or None.
        """
        seed = root_seed(self.random_state)
        learns_enrichment = check_choice(self.enrichment, "enrichment", ("strata", "learned")) == "learned"
        # With an invitation, model_sampling is the model of the response, and the chances of being invited are known.
        unknown_probabilities = self.model_sampling is not None and roles["invited"] is None

        with recording() as raised:
            is_outcome_costly = outcome_phase == 2
            reading = self._adapted(columns.read(self.formula, data, roles, is_outcome_costly))
            check_auxiliary_is_used(reading.columns, learns_enrichment or unknown_probabilities)
            codes = Coding(
                event_level=event_level,
                censored_level=censored_level,
                outcome_phase=outcome_phase,
                reads_treatment=False,
            )
            weighting = Weighting(
                model=SamplingModel(self.model_sampling, "model_sampling"),
                seed=seed,
                uses_strata=reading.columns.strata is not None,
                wants_learned=learns_enrichment,
            )
            if reading.ids is not None:
                reading = by_person(reading, codes, Options(learns_enrichment, unknown_probabilities))
            sample = self._sample(reading, codes, weighting, unknown_probabilities)
            family = self._family(sample, reading)
            steps = TableSteps.checked(sample, weighting, reading, family)
            self._fit = _pipeline.run(steps)

        self._provenance = Provenance.of(repr(self), self._settings(), seed, distinct(raised), libraries=("formulaic",))

    def _sample(
        self, reading: columns.Reading, codes: Coding, weighting: Weighting, unknown_probabilities: bool
    ) -> TwoPhaseSample:
        """The checked sample.

        An outcome such as scale(y) needs the weights, which need a sample. The sample is then built a second time.
        """
        build = partial(
            build_sample, codes=codes, keep_phase1=weighting.wants_learned, unknown_probabilities=unknown_probabilities
        )
        sample = build(reading.columns)
        if reading.left.reads_the_cohort:
            cohort = reading.left.cohort(with_final_weights(sample, weighting))
            outcome = reading.left.outcome(cohort)
            sample = build(replace(reading.columns, Y=outcome))

        if reading.histories is not None:
            sample = reading.histories.with_levels_of_all_rows(sample)

        reading.left.check(sample)
        columns.warn_if_the_dot_skips_strata(reading, sample)
        if sample.phase1 is not None:
            columns.warn_of_stray_blanks(reading, sample)
        return sample


class TwoPhaseGLM(_Regression):
    """Linear, logistic or Poisson regression for the whole cohort, from a two-phase sample.

    Any variable may be costly, the outcome too: it is, if it is missing on unsampled rows.

    Parameters
    ----------
    formula : str
        In formulaic's syntax, such as ``"y ~ C(stage) + cr(age, df=3) + sex:dose"``. ``"y ~ x + [t ~ z]"`` is two-stage
        least squares, and ``"y ~ x | firm + year"`` absorbs fixed effects. In a binomial model, ``"case ~ x | set"``
        is conditional logistic regression in matched sets.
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
        self.formula = formula
        self.family = family
        self.enrichment = enrichment
        self.model_sampling = model_sampling
        self.random_state = random_state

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
        self._fit = None  # A fit that is refused must not leave the last one's results behind.
        _family_name(self.family)  # Refuses an unknown family before the data are read.
        roles = {
            "sampled": sampled,
            "sampling_prob": sampling_prob,
            "strata": strata,
            "auxiliary": auxiliary,
            "invited": invited,
            "clusters": clusters,
            "survey_strata": survey_strata,
            "survey_weight": survey_weight,
            "offset": offset,
            "subset": subset,
        }
        self._fit_table(data, roles, event_level=event_level, outcome_phase=outcome_phase)
        return self

    def _adapted(self, reading: columns.Reading) -> columns.Reading:
        is_matched = reading.groupings is not None and _family_name(self.family) == "binomial"
        return with_sets_as_clusters(reading) if is_matched else reading

    def _family(self, sample: TwoPhaseSample, reading: columns.Reading) -> Family:
        family: Family = FAMILIES[_family_name(self.family)]
        if reading.parts.first_stage is not None:
            if family.link != "identity":
                raise NotImplementedError(
                    f"Two-stage least squares is linear, and family={self.family!r} is not. Use family='gaussian', "
                    "which for a yes/no outcome gives a difference in risk."
                )
            family = TwoStage()
        if reading.groupings is not None:
            absorbing = Matched if family.link == "logit" else Absorbed
            return absorbing.of(family, reading.groupings, sample)
        return family

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """In two-stage least squares: the instruments' coefficients for each endogenous term, given the other terms."""
        return first_stage.first_stage_table(table_of(self), alpha)

    @carried_over(ROBUST_SET)
    def robust_confset(self, level: float = 0.95) -> Intervals:
        """The Anderson-Rubin set for the one endogenous coefficient, which holds however weak the instruments are.

        It is a list of (lower, upper). With several instruments that disagree, it may be empty.
        """
        return first_stage.robust_confidence_set(table_of(self), level)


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
        self.formula = formula
        self.ties = ties
        self.enrichment = enrichment
        self.model_sampling = model_sampling
        self.random_state = random_state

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
        id: Any = None,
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
        id : column, optional
            The person, if one may have several rows so that covariates can change over time. Each row then runs from
            its ``entry`` to its exit, and ``event`` says how that row ends. The design is that of the people.
        """
        self._fit = None  # A fit that is refused must not leave the last one's results behind.
        check_choice(self.ties, "ties", ("efron", "breslow"))
        columns.refuse_calls_from_r(self.formula)
        if event is None:
            raise ValueError("Name the column that says how follow-up ended as event=..., with 1 for the event.")
        roles = {
            "event": event,
            "sampled": sampled,
            "sampling_prob": sampling_prob,
            "strata": strata,
            "auxiliary": auxiliary,
            "invited": invited,
            "clusters": clusters,
            "survey_strata": survey_strata,
            "survey_weight": survey_weight,
            "entry": entry,
            "baseline_strata": baseline_strata,
            "id": id,
            "subset": subset,
        }
        self._fit_table(
            data, roles, event_level=event_level, outcome_phase=outcome_phase, censored_level=censored_level
        )
        return self

    def _family(self, sample: TwoPhaseSample, reading: columns.Reading) -> Family:
        if reading.groupings is not None:
            raise ValueError(
                f"For a baseline hazard in each level, pass baseline_strata={reading.groupings.columns[0]}."
            )
        if reading.parts.first_stage is not None:
            raise NotImplementedError("A Cox model takes no instruments. Use TwoPhaseGLM on the status at some time.")
        is_efron = self.ties.lower() == "efron"
        return CoxFamily.of(sample, reading, is_efron)

    def baseline_hazard(self) -> pd.DataFrame:
        """The cohort's cumulative hazard where every term is 0, as the column ``estimate``.

        There is a row for each time at which a sampled unit has the event, within any baseline strata. It is R's
        ``basehaz(fit, centered=FALSE)``. For risks with their intervals use `predict`.
        """
        return hazard_checks.baseline_hazard(table_of(self))

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """The sampled units' residuals, under the data's index or, with ``id``, summed over each person's rows.

        Parameters
        ----------
        kind : {"martingale", "schoenfeld", "dfbeta"}
            The events seen less those expected. Or, by time and for each event, its terms less their mean among
            those at risk. Or about how far each coefficient would fall without the unit. Only the last is weighted.
        """
        return hazard_checks.residuals(table_of(self), kind)

    def proportional_hazards_test(self) -> pd.DataFrame:
        """The ``statistic``, ``df`` and ``p_value`` for each term's hazard ratio being constant, and for "all".

        It is the score test of the term times the rank of time, with the design's variance. A small p-value says that
        the ratio rises or falls over the follow-up, and `diagnostics.plot_proportional_hazards` shows how.
        """
        return hazard_checks.proportional_hazards_test(table_of(self))
