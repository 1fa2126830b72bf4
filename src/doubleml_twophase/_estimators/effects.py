"""The results that every estimator offers."""

from pathlib import Path
from typing import Any

import pandas as pd

from .._conventions import SUBGROUPS, carried_over
from .._intake.basis import build_basis
from .._report.markup import written
from .._report.sections import render
from .._results import sensitivity
from .._results.fitted import HoldsFit, estimand_of, fit_of
from .._results.pairs import TREATED, UNTREATED, pair_weights
from .._results.subgroups import SubgroupEffects, subgroup_effects
from .._results.treatment import treatment_results
from .._results.unit_scores import score_table
from .._scores.effect_inference import EffectInference
from .._warnings import distinct, recording
from .publication import Publishable


class Effects(HoldsFit, Publishable):
    """Results that every estimator offers once it is fitted.

    An ``estimand`` is ``"ATE"``, ``"ATT"``, ``"ATU"``, ``"ATO"``, ``"entropy"`` or an `Estimand`. Left out, it
    is the DoubleML model's ``score``, or else the ATE. ``estimands`` is one or several, by default the first four.
    With three or more arms they are ``"ATE"``, ``"ATO"``, and ``"ATT[label]"`` for the population of one arm. A
    continuous exposure has the ``"slope"`` alone.
    """

    def wate(self, estimand: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED) -> float:
        """The estimate of a weighted average treatment effect, from arm ``T0`` to ``T1``.

        Arms are named by their labels. The default is the first two or, where 0 and 1 label two of several, those.
        """
        return self.wate_inference(estimand, T0=T0, T1=T1).mean_point

    def wate_interval(
        self, estimand: Any = None, alpha: float = 0.05, *, T0: Any = UNTREATED, T1: Any = TREATED
    ) -> tuple[float, float]:
        """Its 1 - ``alpha`` confidence interval."""
        return self.wate_inference(estimand, T0=T0, T1=T1).conf_int_mean(alpha)

    def wate_inference(self, estimand: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED) -> EffectInference:
        """Its estimate, standard error, test and interval."""
        fit = fit_of(self)
        resolved = estimand_of(self, estimand)
        weights = pair_weights(fit.sample.without_instrument.listed_labels, T0, T1)
        name = treatment_results(fit.sample).effect_name(fit.sample, resolved.name, weights, T0, T1)
        effect = fit.effects([resolved]).linear(weights[None])
        return EffectInference(name, effect)

    def wate_summary(self, estimands: Any = None, alpha: float = 0.05, joint: bool = False) -> pd.DataFrame:
        """One row per estimand, and pair of arms. With ``joint``, the intervals hold for all rows at once."""
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        return fit.effects(resolved).table(fit.effect_index(resolved), alpha, joint)

    @carried_over(SUBGROUPS)
    def gate(self, groups: Any, estimand: Any = None, *, phase: int | None = None) -> SubgroupEffects:
        """The effect within each group.

        Parameters
        ----------
        groups : series or data frame
            One column of labels, or a 0/1 column for each group; groups may overlap. It has a row for every
            unit, or for the sampled units only.
        estimand : str or Estimand, optional
            The weighting within each group.
        phase : {1, 2}, optional
            The phase in which the groups are known. By default the unsampled rows are used, which is more
            precise, only if the groups follow from the strata and the model's phase-1 columns.
        """
        return self._subgroups(groups, estimand, phase, is_groups=True)

    @carried_over(SUBGROUPS)
    def cate(self, basis: Any, estimand: Any = None, *, phase: int | None = None) -> SubgroupEffects:
        """The best linear predictor of the effect from ``basis``, in the estimand's population.

        No intercept is added. The other arguments are those of ``gate``.
        """
        return self._subgroups(basis, estimand, phase, is_groups=False)

    def _subgroups(self, columns: Any, estimand: Any, phase: int | None, *, is_groups: bool) -> SubgroupEffects:
        """The effect's projection on groups or on a basis. It keeps the fit's warnings, and those that it raises."""
        fit = fit_of(self)
        if is_groups:
            columns = _as_indicator(columns)
        with recording() as raised:
            basis = build_basis(fit.sample, columns, is_groups, phase)
            result = subgroup_effects(fit, estimand_of(self, estimand), basis)
        result._warnings = distinct(self.warnings, raised)
        return result

    def scores(self) -> pd.DataFrame:
        """Each unit's doubly robust score, whose mean given any confounders is the average effect there.

        There is a row for every phase-1 unit. Regress ``enriched_score`` on phase-1 columns, over all rows. For
        phase-2 columns, regress ``score`` on the ``sampled`` rows with the weights ``weight``. ``propensity``,
        ``outcome_untreated`` and ``outcome_treated`` are the predictions behind it. Repetitions are averaged.

        A continuous exposure has ``outcome_residual`` and ``exposure_residual`` in their place. The slope is close to
        the weighted regression of the first on the second.

        With an instrument there are an ``outcome_score`` and a ``treatment_score``, each also enriched. The estimate is
        the ratio of the enriched two columns' sums, under any survey weights.
        """
        return score_table(fit_of(self))

    def report(self, path: str | Path, *, title: str | None = None) -> Path:
        """Write a self-contained HTML page for a co-author or a referee, and return its path.

        It has the estimates, warnings, design, overlap, balance, learner quality, settings, seed and versions. It
        holds no unit's values, and withholds the labels of strata, categories and arms with fewer than ten units.
        """
        return written(path, render(self, title))

    def sensitivity_bounds(
        self,
        estimands: Any = None,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null_hypothesis: float = 0.0,
    ) -> pd.DataFrame:
        """How far an unmeasured confounder could move each effect, as in DoubleML's ``sensitivity_analysis``.

        Parameters
        ----------
        estimands : optional
            One row for each.
        cf_y, cf_d : float
            The shares of the outcome's residual variance, and of the Riesz representer's, that it explains.
        rho : float
            The correlation of the two errors it causes; 1 is the worst case.
        level : float
            The level of the one-sided limits ``ci_lower`` and ``ci_upper``.
        null_hypothesis : float
            ``rv`` and ``rva`` are the cf_y = cf_d at which the bound, and its limit, reach this value.
        """
        fit = fit_of(self)
        return sensitivity.bounds(fit, fit.estimands(estimands), cf_y, cf_d, rho, level, null_hypothesis)

    def sensitivity_benchmark(self, benchmarking_set: Any, *, estimand: Any = None) -> pd.DataFrame:
        """``cf_y``, ``cf_d`` and ``rho`` of some observed covariates, found by fitting again without them."""
        fit = fit_of(self)
        resolved = estimand_of(self, estimand)
        short_fit = fit.refit(sensitivity.sample_without(fit, benchmarking_set))
        return sensitivity.benchmark(fit, short_fit, resolved, resolved.name)


def _as_indicator(groups: Any) -> Any:
    """As in DoubleML, a table's lone column of 0.0 and 1.0 marks one group, just as 0 and 1 do."""
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        column = groups.iloc[:, 0]
        if column.dtype.kind == "f" and column.dropna().isin([0, 1]).all():
            return groups.astype("Int8")
    return groups
