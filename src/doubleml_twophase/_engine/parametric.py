"""Nuisances from working models, fitted to all sampled units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._checks.levels import refuse_levels_that_fix_the_treatment
from .._checks.support import warn_if_crowded
from .._common import Array
from .._models.design_matrix import DesignMatrix, build_censoring_design, build_designs, build_pooled_designs
from .._models.working_models import WorkingModels
from .._sample.folds import Folds
from .._sample.regression import OUTCOME, TREATMENT, Regression
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._targets.units import Units
from .review_parametric import review_ridge, review_standardisation


@dataclass(frozen=True)
class Parametric:
    """The settings of the working models. Terms are a formula or a list of columns, or None for the default."""

    propensity_terms: Any = None
    outcome_terms: Any = None
    censoring_terms: Any = None
    penalty: str | None = None
    with_sandwich: bool = True  # Whether the variance allows for the models' being estimated.
    pools_arms: bool = False  # Whether there is one outcome model with the treatment as a term, or one for each arm.
    uses_outcome: bool = True  # Whether the estimate rests on the outcome's model. Weighting alone does not.
    jackknifes: bool = False  # Whether the variance is the jackknife's.
    all_folds: Sequence[Folds] = ()  # By repetition. The models are not cross-fitted, so each is a single fold.
    clip = 0.0  # Their chances of treatment are not clipped.

    def models(self, sample: TwoPhaseSample, regressions: Mapping[str, Regression], is_raked: bool) -> WorkingModels:
        """Build and check the models' designs. Any nuisance beyond the first two gets the outcome's terms."""
        treatment = regressions[TREATMENT]
        if self.penalty == "firth" and treatment.is_multinomial and not treatment.is_given:
            raise NotImplementedError("penalty='firth' is for two arms. With more, use penalty='ridge'.")
        build = build_pooled_designs if self.pools_arms else build_designs
        built = build(sample, self.propensity_terms, self.outcome_terms)
        designs = {name: built.get(name, built[OUTCOME]) for name in regressions}
        refuse_levels_that_fix_the_treatment(sample, *self._adjusting_terms(built))
        if self.uses_outcome and not self.jackknifes:
            warn_if_crowded(sample, designs[OUTCOME].matrix, self.pools_arms)
        censoring = designs[OUTCOME]
        if self.censoring_terms is not None:
            censoring = build_censoring_design(sample, self.censoring_terms)
        models = WorkingModels(
            designs, censoring, sample.arm_names, self.penalty, self.with_sandwich, self.uses_outcome
        )
        if sample.propensity is None or sample.covariates.names:
            return models
        # Without covariates, only these weights make up for chances of treatment that vary.
        chance_of_own_arm = sample.propensity[sample.arm, sample.rows]
        return replace(models, emphasis=1 / chance_of_own_arm)

    def _adjusting_terms(self, designs: Mapping[str, DesignMatrix]) -> list[Array]:
        """The matrices of the models that the estimate rests on, without the treatment itself."""
        outcome = designs[OUTCOME]
        if outcome.by_arm is not None:
            return [outcome.by_arm[0]]
        if self.uses_outcome:
            return [designs[TREATMENT].matrix, outcome.matrix]
        return [designs[TREATMENT].matrix]

    def review(self, fit: Fit, by_fold: Sequence[Units]) -> None:
        if fit.sample.propensity is not None:
            return  # With known chances of treatment a poor model costs only precision.
        if self.penalty == "ridge":
            review_ridge(fit)
        elif not fit.target.is_orthogonal:
            review_standardisation(fit)

    def for_benchmark(self, sample: TwoPhaseSample) -> "Parametric":
        """For a ``sample`` from which some covariates were taken out."""
        return replace(
            self,
            propensity_terms=_remaining_terms(self.propensity_terms, sample),
            outcome_terms=_remaining_terms(self.outcome_terms, sample),
        )


def _remaining_terms(terms: Any, sample: TwoPhaseSample) -> list[Any] | None:
    """Those of the listed columns that the sample still has."""
    if terms is None:
        return None
    if isinstance(terms, str):
        raise ValueError(
            "Covariates cannot be taken out of a formula for a benchmark. Give propensity_terms and "
            "outcome_terms as lists of columns."
        )
    return [name for name in terms if str(name) in sample.covariates.columns]
