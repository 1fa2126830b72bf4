"""What the estimators in EconML's conventions share."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import pandas as pd

from .._columns.arms import check_categories
from .._common import Array, block_diagonal, root_seed
from .._conventions import DOUBLEML_MODEL, ECONML_FIT, ECONML_MODEL, Instead, arguments_of, carried_over
from .._engine.engine import Engine
from .._engine.enriching import is_learned
from .._intake.build import build_sample
from .._intake.censored_outcome import check_horizon_is_given
from .._intake.named_roles import with_named_columns
from .._intake.roles import Coding, Columns, check_auxiliary_is_used
from .._results.fitted import fit_of
from .._results.pairs import REFERENCE, TREATED, UNTREATED, pair_weights
from .._results.provenance import Provenance, detached
from .._sample.gaps import check_missing, with_indicators
from .._sample.sample import TwoPhaseSample
from .._scores.effect_inference import EffectInference, styled
from .._targets.estimands import ATE, Estimand
from .._warnings import distinct, recording
from .effects import Effects
from .printed import Printed

# DoubleML's names for settings. Assigning one to these estimators would have no effect, so it is refused.
_FROM_DOUBLEML = ("ml_g", "ml_l", "ml_m", "ml_q", "ml_r", "n_folds", "n_rep", "estimand", "ps_processor_config")


class Standalone(Effects, Printed, ABC):
    """An estimator that takes its settings in the constructor and its columns in ``fit``.

    ``fit`` sorts its arguments into `Columns` and `Coding`, `build_sample` makes a checked sample of those, and
    `Engine.fit` takes the sample through the steps of `_pipeline.run`. A subclass makes the engine from its settings.
    """

    enrichment: Any
    model_sampling: Any
    missing: Any
    horizon: Any
    categories: Any
    random_state: Any
    _foreign_settings: ClassVar[dict[str, Instead]] = ECONML_MODEL  # What to say to EconML's names for settings.
    _fitted_with: Any  # The copy that made the last fit: see `_with_fixed_settings`.
    _fitted_engine: Engine  # Set on that copy only.

    @abstractmethod
    def _check_settings(self) -> None:
        """Refuse the settings that are wrong whatever the data. It is called before those are read."""

    @abstractmethod
    def _engine(self, sample: TwoPhaseSample) -> Engine:
        """The engine for this sample, from settings that have been checked and a ``random_state`` that is a seed."""

    def _with_treatment_coding(self, codes: Coding) -> Coding:
        """``codes`` with what the estimator says of the treatment: here, which arms it has."""
        return replace(codes, categories=check_categories(self.categories, "categories"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in arguments_of(type(self).__init__):
            self._refuse_if_ignored(name)
        super().__setattr__(name, value)

    def _refuse_if_ignored(self, name: str) -> None:
        """Refuse to set another package's setting, or an argument of ``fit``, since no fit would read it."""
        foreign = DOUBLEML_MODEL | self._foreign_settings
        if name in foreign:
            advice = foreign[name].advice
        elif name in _FROM_DOUBLEML or name in arguments_of(type(self).fit):
            advice = "get_params() lists the settings; the data go to fit."
        else:
            return
        raise AttributeError(f"{name} is no setting of {type(self).__name__}, and would be ignored. {advice}")

    @carried_over(ECONML_FIT, "After Y and T, pass the columns by keyword: phase1, phase2, sampled and so on.")
    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        data: Any = None,
        phase1: Any = None,
        phase2: Any = None,
        sampled: Any = None,
        sampling_prob: Any = None,
        strata: Any = None,
        auxiliary: Any = None,
        treated_level: Any = None,
        event_level: Any = None,
        outcome_phase: int | None = None,
        treatment_phase: int | None = None,
        invited: Any = None,
        clusters: Any = None,
        survey_strata: Any = None,
        survey_weight: Any = None,
        event: Any = None,
        censored_level: Any = None,
        propensity: Any = None,
        subset: Any = None,
    ) -> Self:
        """Fit the nuisance models, from which every result is then computed.

        A column is its name in ``data``, or its values as a pandas, polars or NumPy object. Keep a row for every unit
        of the cohort (phase 1), whether or not it is in the subsample (phase 2).

        Parameters
        ----------
        Y : column
            The outcome, binary or continuous. If it is missing on the unsampled rows, it belongs to phase 2. With
            ``event``, it is the time followed.
        T : column
            The treatment or exposure. It is binary, or has the arms that ``categories`` lists or, for `TwoPhasePLR`, is
            continuous. If it is missing on the unsampled rows, it belongs to phase 2.
        data : data frame, optional
            The cohort, with a row for every phase-1 unit. With it, each column may be given by its name, and several by
            a list of names.
        phase1 : columns, optional
            The confounders that are known for everyone. Without any in either phase, the arms are compared as they are.
        phase2 : columns, optional
            The costly confounders, which are known for the sampled units only. What the unsampled rows hold is ignored.
            It may have rows for the sampled units alone.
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
            Phase-1 columns that are not adjusted for but predict the costly ones, such as a proxy with measurement
            error. They need learned enrichment, which estimated probabilities of sampling or of responding imply.
        treated_level : label, optional
            The label that means treated, where the treatment's labels do not say.
        event_level : label or list of labels, optional
            The label of a binary outcome that counts as 1, where its labels do not say. With ``event``, it is the level
            of the event of interest, or a list of them.
        outcome_phase : 1 or 2, optional
            The phase in which the outcome is known. By default that is read from the data. Set 2 if the unsampled rows
            hold placeholders or other values that must not be used. Set 1 to confirm that they are real.
        treatment_phase : 1 or 2, optional
            The phase in which the treatment is known. By default that is read from the data. Set 2 if the unsampled
            rows hold values that must not be used.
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
        event : column, optional
            For a censored outcome, how follow-up ended: 1 for the event, 0 for censored. With more levels,
            ``event_level`` names the event of interest. The estimator needs a ``horizon``.
        censored_level : label or list of labels, optional
            The level of ``event`` that means censored, or a list of them, where that is not 0. All other levels are
            competing events.
        propensity : number, column, columns or dict, optional
            In a randomised trial, the known probability of treatment. It takes the place of the propensity model, and
            is never clipped. For several arms give a dict by label, or a column for each: named after the arms, or in
            their order.
        subset : column, optional
            Yes or no for each unit: the subgroup (domain) to analyse. It may be known in phase 2 only. Every row stays
            in the design, so use this in place of dropping rows.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._forget_fit()
        columns = Columns(
            Y=Y,
            T=T,
            phase1=phase1,
            phase2=phase2,
            sampled=sampled,
            sampling_prob=sampling_prob,
            strata=strata,
            auxiliary=auxiliary,
            invited=invited,
            event=event,
            clusters=clusters,
            survey_strata=survey_strata,
            survey_weight=survey_weight,
            propensity=propensity,
            subset=subset,
        )
        codes = Coding(
            treated_level=treated_level,
            event_level=event_level,
            outcome_phase=outcome_phase,
            treatment_phase=treatment_phase,
            censored_level=censored_level,
        )
        self._fit_columns(with_named_columns(columns, data), self._with_treatment_coding(codes))
        return self

    def _forget_fit(self) -> None:
        """A fit that is refused must not leave the last one's results behind."""
        self._fit = None
        self._fitted_with = None

    def _fit_columns(self, columns: Columns, codes: Coding) -> None:
        """Check the settings, build the sample and fit it."""
        settings = self.get_params(deep=False)
        fixed = self._with_fixed_settings(settings)

        fixed._check_settings()
        learns_enrichment = is_learned(self.enrichment)
        flags_gaps = check_missing(self.missing)
        # With an invitation, model_sampling is the model of the response, and the chances of being invited are known.
        unknown_probabilities = self.model_sampling is not None and columns.invited is None
        check_horizon_is_given(columns, self.horizon)
        check_auxiliary_is_used(columns, learns_enrichment or unknown_probabilities)

        with recording() as raised:
            sample = build_sample(
                columns,
                codes,
                keep_phase1=learns_enrichment,
                unknown_probabilities=unknown_probabilities,
                horizon=self.horizon,
            )
            if flags_gaps:
                sample = with_indicators(sample)
            engine = fixed._engine(sample)
            fit = engine.fit(sample)

        fixed._fitted_engine = engine
        self._provenance = Provenance.of(repr(self), settings, fixed.random_state, distinct(raised))
        self._fit = fit
        self._fitted_with = fixed

    def _with_fixed_settings(self, settings: dict[str, Any]) -> Self:
        """A copy that later changes of the settings do not reach. Its learners are clones, and its seed is drawn."""
        fixed = copy(self)
        fixed.__dict__.update({name: detached(value) for name, value in settings.items()})
        fixed.random_state = root_seed(self.random_state)
        return fixed

    def ate(self, X: None = None, T0: Any = UNTREATED, T1: Any = TREATED) -> float:
        """Estimate the average treatment effect (ATE) in the cohort, of ``T1`` against ``T0``.

        With an instrument it is the model's own effect: the LATE or the slope.

        Parameters
        ----------
        X : None, default=None
            It must be left out, as in an EconML fit without effect modifiers. For effects that vary with covariates,
            use ``cate`` or ``gate``.
        T0 : label or number, optional
            The arm to compare with, by its label. By default it is the first arm or, where 0 and 1 label two of
            several, the arm 0. For a continuous exposure it is a value, by default 0.
        T1 : label or number, optional
            The arm whose effect is wanted, by its label. By default it is the second arm or, where 0 and 1 label two of
            several, the arm 1. For a continuous exposure it is a value, by default 1.

        Returns
        -------
        float
            The mean outcome under ``T1``, less that under ``T0``.
        """
        return self.ate_inference(X, T0, T1).mean_point

    def ate_interval(
        self, X: Any = None, T0: Any = UNTREATED, T1: Any = TREATED, alpha: float = 0.05
    ) -> tuple[float, float]:
        """Give the confidence interval of the effect that ``ate`` estimates.

        Parameters
        ----------
        X : None or float, default=None
            Leave it out, as in an EconML fit without effect modifiers. A number in this place is taken as ``alpha``.
        T0 : label or number, optional
            The arm to compare with, by its label. By default it is the first arm or, where 0 and 1 label two of
            several, the arm 0. For a continuous exposure it is a value, by default 0.
        T1 : label or number, optional
            The arm whose effect is wanted, by its label. By default it is the second arm or, where 0 and 1 label two of
            several, the arm 1. For a continuous exposure it is a value, by default 1.
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        tuple of float
            The lower and the upper confidence limit.
        """
        if isinstance(X, Real):
            alpha = float(X)
            X = None
        return self.ate_inference(X, T0, T1).conf_int_mean(alpha)

    def ate_inference(self, X: None = None, T0: Any = UNTREATED, T1: Any = TREATED) -> EffectInference:
        """Give the estimate, standard error, test and interval of the effect that ``ate`` estimates.

        Parameters
        ----------
        X : None, default=None
            It must be left out, as in an EconML fit without effect modifiers. For effects that vary with covariates,
            use ``cate`` or ``gate``.
        T0 : label or number, optional
            The arm to compare with, by its label. By default it is the first arm or, where 0 and 1 label two of
            several, the arm 0. For a continuous exposure it is a value, by default 0.
        T1 : label or number, optional
            The arm whose effect is wanted, by its label. By default it is the second arm or, where 0 and 1 label two of
            several, the arm 1. For a continuous exposure it is a value, by default 1.

        Returns
        -------
        EffectInference
            The estimate with its standard error, test and confidence interval.
        """
        fit_of(self)  # An estimator that is not fitted says so first.
        if X is not None:
            raise ValueError(
                "X must be None: this is the average effect in the whole cohort. For the effect at given covariates "
                "use cate(basis).effect(X), and for a part of the cohort use gate."
            )
        return self.wate_inference(ATE, T0=T0, T1=T1)

    def summary(
        self,
        alpha: Any = 0.05,
        value: float = 0.0,
        decimals: int | None = None,
        feature_names: None = None,
        treatment_names: Any = None,
        output_names: Any = None,
        *,
        T: Any = TREATED,
        estimands: Any = None,
        joint: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the effects, with their tests and confidence intervals.

        ``summary("ATE")`` gives that estimand alone. The positional arguments are otherwise EconML's.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``. An estimand in this place, or a
            list of them, is taken as ``estimands``.
        value : float, default=0.0
            The effect under the null hypothesis.
        decimals : int, optional
            The number of decimals to round to. By default nothing is rounded.
        feature_names : None, default=None
            Ignored. It names the effect modifiers in EconML, and there are none here.
        treatment_names : str or list of str, optional
            The treatment's name, for the table's heading.
        output_names : str or list of str, optional
            The outcome's name, for the table's heading.
        T : label or number, optional
            The one arm to compare with the reference, or a number of units of a continuous exposure. By default every
            pair of arms is shown, or the effect of one unit.
        estimands : str, Estimand or list of those, optional
            The populations to report, such as ``"ATE"`` or ``["ATT", "ATO"]``. ``wate_summary`` lists the names. For a
            binary treatment the default is the ATE, ATT, ATU and ATO.
        joint : bool, default=False
            Whether the confidence intervals are simultaneous, so that they hold for all rows at once.

        Returns
        -------
        DataFrame
            A row for each estimand and pair of arms, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``,
            ``ci_lower`` and ``ci_upper``.
        """
        if isinstance(alpha, str | Estimand | list | tuple) and estimands is None:
            estimands = alpha
            alpha = 0.05
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        effects = fit.effects(resolved)
        index = fit.effect_index(resolved)
        if T is not TREATED:
            weights = pair_weights(fit.sample.without_instrument.listed_labels, REFERENCE, T)
            if not weights.any():
                raise ValueError(f"T={T!r} would be compared with itself. Give a number of units, or leave T out.")
            effects = effects.linear(block_diagonal(weights, len(resolved)))
            index = _index_against_reference(index, weights, T)
        table = effects.table(index, alpha, joint, value)
        return styled(table, decimals, treatment_names, output_names)


def _index_against_reference(index: pd.Index, weights: Array, T: Any) -> pd.Index:
    """The row labels of the effects of ``T`` against the reference.

    ``index`` runs over the estimands, and within each over the pairs of arms. ``weights`` (n_pairs,) are 1 for the
    pair that is wanted. For a continuous exposure, the only weight is the number of units.
    """
    if weights.max() != 1:
        return pd.Index([f"{T} against 0"])
    pair = weights.argmax()
    n_pairs = len(weights)
    return index[pair::n_pairs]
