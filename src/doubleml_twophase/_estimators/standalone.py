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
        """Fit the nuisance models. Columns may be pandas, polars or NumPy objects, with a row per unit.

        Parameters
        ----------
        Y : column
            The outcome, binary or continuous. It may be missing on unsampled rows. With ``event``, the time followed.
        T : column
            The treatment: binary, with the arms that ``categories`` lists or, for `TwoPhasePLR`, continuous. If it is
            missing on the unsampled rows, it belongs to phase 2.
        data : data frame, optional
            With it, each column may be given by its name, and several by a list of names.
        phase1 : columns
            Confounders known for everyone. Without any in either phase, the arms are compared as they are.
        phase2 : columns
            Confounders known for the sampled units. It may have rows for those units only.
        sampled : column, optional
            Whether the unit is in phase 2. Without it, the missing pattern of ``phase2`` must show that.
        sampling_prob : column, optional
            Each unit's known probability of entering phase 2.
        strata : column or columns, optional
            The sampling strata. Without ``sampling_prob``, they mean stratified sampling without replacement.
        auxiliary : columns, optional
            Phase-1 columns that are no confounders, and feed learned enrichment only.
        treated_level, event_level : optional
            The label that counts as 1, where the treatment's or the outcome's labels do not say.
        outcome_phase, treatment_phase : {1, 2}, optional
            Set 2 if the unsampled rows hold outcomes, or treatments, that must not be used.
        invited : column, optional
            Who was drawn, where only some of them (``sampled``) were measured. ``sampling_prob`` and ``strata``
            then describe the invitation.
        clusters : column, optional
            Units that may resemble each other, such as the pupils of one school. Labels count within survey strata.
        survey_strata : column or columns, optional
            The strata within which phase 1's clusters, or units, were drawn.
        survey_weight : column, optional
            Each unit's weight in phase 1, which must not contain 1 / ``sampling_prob``. Given with no phase-2
            design, it is the final weight of a file that holds the phase-2 rows only.
        event : column, optional
            How follow-up ended: 1 for the event, 0 for censored. With more levels, ``event_level`` names the event
            of interest, as a level or a list of them. The estimator needs a ``horizon``.
        censored_level : optional
            The level of ``event`` that means censored, or a list of them, where that is not 0. All other levels
            compete with the event.
        propensity : number or column, optional
            In a trial, the known chance of treatment. It takes the place of the propensity model, and is never clipped.
            For several arms give a dict by label, or a column for each: named after the arms, or in their order.
        subset : column, optional
            Yes or no for each unit: the subgroup to analyse. It may be costly. Every row stays in the design, so use
            this in place of dropping rows.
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
        """The average effect in the cohort of moving from treatment ``T0`` to ``T1``.

        They are labels of the treatment, with the defaults of ``wate``. ``X`` must be None, as in an EconML fit
        without effect modifiers; see ``cate`` for those.
        """
        return self.ate_inference(X, T0, T1).mean_point

    def ate_interval(
        self, X: Any = None, T0: Any = UNTREATED, T1: Any = TREATED, alpha: float = 0.05
    ) -> tuple[float, float]:
        """Its 1 - ``alpha`` confidence interval. A number in the first place is taken as ``alpha``."""
        if isinstance(X, Real):
            alpha = float(X)
            X = None
        return self.ate_inference(X, T0, T1).conf_int_mean(alpha)

    def ate_inference(self, X: None = None, T0: Any = UNTREATED, T1: Any = TREATED) -> EffectInference:
        """Its estimate, standard error, test and interval."""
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
        """One row per estimand, and pair of arms. With ``joint``, the intervals hold for all rows at once.

        As in EconML, the tests are against ``value``, ``decimals`` rounds, the names head the table, and ``T`` picks
        the arm that is compared with the reference, or a number of units of an exposure. ``feature_names`` has nothing
        to name: there are no effect modifiers. Estimands in the first place are taken as ``estimands``.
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
