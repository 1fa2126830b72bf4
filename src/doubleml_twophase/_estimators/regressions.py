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

    The sampled units are weighted by the inverse of their probability of entering phase 2. The standard errors allow
    for both phases of sampling. Any variable may be costly, the outcome too. It counts as costly if it is missing on
    the unsampled rows.

    Parameters
    ----------
    formula : str
        The model in formulaic's syntax, such as ``"y ~ C(stage) + cr(age, df=3) + sex:dose"``. ``"y ~ x + [t ~ z]"`` is
        two-stage least squares, with ``z`` as the instrument of ``t``. ``"y ~ x | firm + year"`` absorbs fixed effects.
        In a binomial model, ``"case ~ x | set"`` is conditional logistic regression in matched sets.
    family : {"gaussian", "binomial", "poisson"}, default="gaussian"
        Linear, logistic or Poisson regression, with the identity, logit or log link. R's ``"quasibinomial"`` and
        ``"quasipoisson"`` give the same results as the last two.
    enrichment : {"strata", "learned"}, default="strata"
        ``"strata"`` weights by the design alone, as R's survey does. ``"learned"`` calibrates those weights to the
        whole cohort (generalised raking), which is more precise. It rakes on each unit's influence on the coefficients,
        as predicted from phase 1.
    model_sampling : "auto" or classifier, optional
        Estimates the sampling probabilities of a subsample that nobody designed. The costly columns must then be
        missing at random: who was measured may depend on the phase-1 columns only. With ``invited`` in ``fit``, it
        models the probability of responding instead.
    random_state : int, optional
        Seeds ``model_sampling``. Nothing else is random.

    Examples
    --------
    In the Wilms tumour study, the central laboratory's histology (``unfavourable``) is known for a subsample.

    >>> from doubleml_twophase import TwoPhaseGLM, datasets
    >>> model = TwoPhaseGLM("relapse ~ unfavourable + age", family="binomial")
    >>> model = model.fit(datasets.wilms_study().frame, strata=["relapse", "local_unfavourable"])
    >>> print(model.summary(exponentiate=True).round(2))
                  estimate  std_error_of_log      z  p_value  ci_lower  ci_upper
    Intercept         0.08              0.11 -22.42      0.0      0.07      0.10
    unfavourable      5.72              0.16  10.91      0.0      4.18      7.82
    age               1.10              0.02   3.86      0.0      1.05      1.15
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
        """Fit the model to the cohort.

        Each column is given by its name in ``data`` or by its values, and several by a list of names.

        Parameters
        ----------
        data : data frame
            The cohort, in pandas or polars, with a row for every phase-1 unit. Costly columns are missing on the
            unsampled rows.
        sampled : column, optional
            Yes or no: whether the unit was measured in phase 2. Without it, the pattern of missing values in the costly
            columns must show that.
        sampling_prob : number or column, optional
            Each unit's known probability of entering phase 2, as in Bernoulli (Poisson) sampling. It is a probability,
            not a weight or a percentage. Give 1 if everyone was measured.
        strata : column or columns, optional
            The phase-1 columns within which phase 2 was drawn. Each combination of their values is a stratum. Without
            ``sampling_prob``, they mean stratified sampling without replacement.
        auxiliary : columns, optional
            Phase-1 columns outside the formula that predict the costly ones, such as a proxy with measurement error or
            misclassification. They need ``enrichment="learned"``, or estimated probabilities of sampling or of
            responding.
        invited : column, optional
            For non-response: who was drawn for phase 2, where only some of them (``sampled``) were measured.
            ``sampling_prob`` and ``strata`` then describe the invitation, and the probability of responding is
            estimated.
        clusters : column, optional
            Labels of groups whose units may resemble each other, such as the pupils of one school. The standard errors
            are then cluster-robust. Labels count within survey strata.
        survey_strata : column or columns, optional
            Where phase 1 is itself a survey: the strata within which its clusters, or units, were drawn.
        survey_weight : column, optional
            Each unit's survey weight in phase 1, which must not contain the inverse of ``sampling_prob``. Given with no
            phase-2 design, it is the final weight of a file that holds the phase-2 rows only.
        offset : column, optional
            A term that is added to the linear predictor with the coefficient 1. For a rate, it is the log of the time
            at risk.
        subset : column, optional
            Yes or no for each unit: the subgroup (domain) to analyse. It may be known in phase 2 only. Every row stays
            in the design, so use this in place of dropping rows.
        event_level : label, optional
            The label of a binary outcome that counts as 1, where its labels do not say.
        outcome_phase : 1 or 2, optional
            The phase in which the outcome is known. By default that is read from the data. Set 2 if the unsampled rows
            hold placeholders or other values that must not be used. Set 1 to confirm that they are real.

        Returns
        -------
        self
            The fitted estimator.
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
        """Tabulate the first stage of two-stage least squares.

        Each endogenous term is regressed on the instruments and the exogenous terms.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each excluded instrument or, with several endogenous terms, for each term and instrument. The
            columns are ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``.
        """
        return first_stage.first_stage_table(table_of(self), alpha)

    @carried_over(ROBUST_SET)
    def robust_confset(self, level: float = 0.95) -> Intervals:
        """Give the Anderson-Rubin confidence set, which holds however weak the instruments are.

        It is for two-stage least squares with one endogenous coefficient.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        list of (lower, upper)
            The intervals that make up the set, which may be unbounded. With several instruments that disagree, the list
            may be empty.
        """
        return first_stage.robust_confidence_set(table_of(self), level)


class TwoPhaseCox(_Regression):
    """Cox regression for the whole cohort, from a case-cohort, nested case-control or any other two-phase sample.

    The proportional hazards model is fitted by weighted partial likelihood. Each sampled unit is weighted by the
    inverse of its probability of entering phase 2. The standard errors allow for both phases of sampling.

    Parameters
    ----------
    formula : str
        The model in formulaic's syntax, such as ``"days ~ C(stage) + age"``. The left side is the time of exit from
        follow-up. The column that says whether that was an event goes to ``fit``, as ``event``.
    ties : {"efron", "breslow"}, default="efron"
        The approximation of the partial likelihood where several events have the same time.
    enrichment : {"strata", "learned"}, default="strata"
        ``"strata"`` weights by the design alone, as R's survey does. ``"learned"`` calibrates those weights to the
        whole cohort (generalised raking), which is more precise. It rakes on each unit's influence on the coefficients,
        as predicted from phase 1.
    model_sampling : "auto" or classifier, optional
        Estimates the sampling probabilities of a subsample that nobody designed. The costly columns must then be
        missing at random: who was measured may depend on the phase-1 columns only. With ``invited`` in ``fit``, it
        models the probability of responding instead.
    random_state : int, optional
        Seeds ``model_sampling``. Nothing else is random.

    Examples
    --------
    In the Wilms tumour study, the central laboratory's histology (``unfavourable``) is known for a subsample.

    >>> from doubleml_twophase import TwoPhaseCox, datasets
    >>> model = TwoPhaseCox("days ~ unfavourable + age")
    >>> model = model.fit(datasets.wilms_study().frame, event="relapse", strata=["relapse", "local_unfavourable"])
    >>> print(model.summary(exponentiate=True).round(2))
                  estimate  std_error_of_log      z  p_value  ci_lower  ci_upper
    unfavourable      4.57              0.13  11.68      0.0      3.54      5.90
    age               1.07              0.02   3.03      0.0      1.02      1.12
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
        """Fit the model to the cohort.

        Each column is given by its name in ``data`` or by its values, and several by a list of names.

        Parameters
        ----------
        data : data frame
            The cohort, in pandas or polars, with a row for every phase-1 unit. Costly columns are missing on the
            unsampled rows.
        event : column
            How follow-up ended: 1 for the event, 0 for censored. It is required. With more levels, ``event_level``
            names the event and ``censored_level`` the censoring. A competing event censors too, so the hazards are
            cause-specific.
        sampled : column, optional
            Yes or no: whether the unit was measured in phase 2. Without it, the pattern of missing values in the costly
            columns must show that.
        sampling_prob : number or column, optional
            Each unit's known probability of entering phase 2, as in Bernoulli (Poisson) sampling. It is a probability,
            not a weight or a percentage. Give 1 if everyone was measured.
        strata : column or columns, optional
            The phase-1 columns within which phase 2 was drawn. Each combination of their values is a stratum. Without
            ``sampling_prob``, they mean stratified sampling without replacement.
        auxiliary : columns, optional
            Phase-1 columns outside the formula that predict the costly ones, such as a proxy with measurement error or
            misclassification. They need ``enrichment="learned"``, or estimated probabilities of sampling or of
            responding.
        invited : column, optional
            For non-response: who was drawn for phase 2, where only some of them (``sampled``) were measured.
            ``sampling_prob`` and ``strata`` then describe the invitation, and the probability of responding is
            estimated.
        clusters : column, optional
            Labels of groups whose units may resemble each other, such as the pupils of one school. The standard errors
            are then cluster-robust. Labels count within survey strata.
        survey_strata : column or columns, optional
            Where phase 1 is itself a survey: the strata within which its clusters, or units, were drawn.
        survey_weight : column, optional
            Each unit's survey weight in phase 1, which must not contain the inverse of ``sampling_prob``. Given with no
            phase-2 design, it is the final weight of a file that holds the phase-2 rows only.
        entry : column, optional
            For delayed entry (left truncation): the time after which the unit is at risk, on the scale of the exit.
        baseline_strata : column or columns, optional
            Groups with a baseline hazard of their own, as in a stratified Cox model. ``strata`` are those of the
            sampling.
        id : column, optional
            For time-varying covariates: the person, who may then have several rows. Each row runs from its ``entry`` to
            its exit, and ``event`` says how that row ends. The sampling design is that of the people.
        subset : column, optional
            Yes or no for each unit: the subgroup (domain) to analyse. It may be known in phase 2 only. Every row stays
            in the design, so use this in place of dropping rows.
        event_level : label or list of labels, optional
            The level of ``event`` that is the event of interest, or a list of them.
        censored_level : label or list of labels, optional
            The level of ``event`` that means censored, or a list of them, where that is not 0. All other levels are
            competing events.
        outcome_phase : 1 or 2, optional
            The phase in which the outcome is known. By default that is read from the data. Set 2 if the unsampled rows
            hold placeholders or other values that must not be used. Set 1 to confirm that they are real.

        Returns
        -------
        self
            The fitted estimator.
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
        """Estimate the cohort's cumulative baseline hazard, where every term is 0.

        It is R's ``basehaz(fit, centered=FALSE)``. For risks with their intervals, use `predict`.

        Returns
        -------
        DataFrame
            The column ``estimate``, with a row for each time at which a sampled unit has the event, within any baseline
            strata.
        """
        return hazard_checks.baseline_hazard(table_of(self))

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give the residuals of the sampled units.

        Parameters
        ----------
        kind : {"martingale", "schoenfeld", "dfbeta"}, default="martingale"
            A martingale residual is a unit's observed events less its expected ones. A Schoenfeld residual is, at an
            event, the unit's terms less their mean among those at risk. A dfbeta is about how far each coefficient
            would fall without the unit. Only the last is multiplied by the unit's sampling weight.

        Returns
        -------
        Series or DataFrame
            A series of martingale residuals, or else a column for each coefficient. Schoenfeld residuals are indexed by
            time. The others have the data's index or, with ``id``, are summed over each person's rows.
        """
        return hazard_checks.residuals(table_of(self), kind)

    def proportional_hazards_test(self) -> pd.DataFrame:
        """Test the assumption of proportional hazards: that each term's hazard ratio is constant over time.

        It is the score test of the term times the rank of time, with the design's variance. A small p-value says that
        the ratio rises or falls over the follow-up, and `diagnostics.plot_proportional_hazards` shows how.

        Returns
        -------
        DataFrame
            The ``statistic``, ``df`` and ``p_value`` for each term, and in the row ``"all"`` for all at once.
        """
        return hazard_checks.proportional_hazards_test(table_of(self))
