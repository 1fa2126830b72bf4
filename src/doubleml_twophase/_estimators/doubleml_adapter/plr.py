"""The DoubleML model of a continuous exposure."""

from typing import Any

from ..._common import RandomState
from ..._conventions import DOUBLEML_MODEL, Instead, carried_over
from ..._sample.regression import OUTCOME, TREATMENT
from ..._targets.slope import Slope
from .data import DoubleMLTwoPhaseData
from .model import TwoPhaseModel
from .settings import Settings
from .slots import Slot

_PARTIALLING_OUT = "The score is always 'partialling out', which needs ml_l and ml_m only."


class DoubleMLTwoPhasePLR(TwoPhaseModel):
    """The effect per unit of a continuous exposure from a two-phase sample, used like ``DoubleMLPLR``.

    The estimator is double machine learning in the partially linear model. The slope is that of the outcome on the
    exposure, after the covariates have been partialled out of both. It is causal if no confounder is unmeasured. Where
    the effect is not the same for all units and doses, the slope is a weighted mean of those effects.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The data, with the role of each column and the sampling design.
    ml_l : "auto", learner or list of those, default="auto"
        The model of the outcome, given the covariates alone. ``"auto"`` is the built-in ridge regression, which needs
        no tuning. A scikit-learn learner is used as given. A list is stacked: its members are averaged, with the
        weights that give the least sampling-weighted loss out of fold.
    ml_m : "auto", learner or list of those, default="auto"
        The model of the exposure, given the covariates. It takes the same kinds of value as ``ml_l``.
    n_folds : int, default=5
        The number of folds of cross-fitting. Each unit is predicted by models that were trained on the other folds. 1
        turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster alone or, with
        learned enrichment, whole folds of a tenth at most. It keeps to folds that you set.
    n_rep : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median. More of them
        make the result depend less on the seed.
    score : "partialling out", default="partialling out"
        The only score. The covariates are partialled out of the other variables, and the slope is found from the
        residuals.
    enrichment : "strata", "learned" or regressor, default="strata"
        How the unsampled units add precision, by augmenting the weighted phase-2 estimate. ``"strata"`` uses only the
        sampling stratum of each. ``"learned"`` uses a regression on all phase-1 columns, which gains where they predict
        the costly ones. A regressor takes the place of that built-in regression.
    stabilize : bool, default=False
        Whether to stack your learners with the built-in model, so that they count only as far as they predict better.
        Recommended for any flexible learner.
    draw_sample_splitting : bool, default=True
        Whether to draw the folds when the model is built. Set False to give them with ``set_sample_splitting``.
    random_state : int, optional
        Seeds the folds, every learner that has no seed of its own, tuning and the bootstrap. Set it for a reproducible
        result.
    ml_q : "auto" or classifier, optional
        Estimates the probabilities of entering phase 2, for data with ``unknown_probabilities=True``. For data with
        ``invited_col`` it estimates those of responding. Either way, the costly columns must be missing at random given
        the phase-1 columns. By default such data use ``"auto"``, and other data refuse it.
    check_learners : bool, default=True
        Whether to compare the learners with a baseline, and raise a ``LearnerWarning`` if they predict poorly. The
        check never changes the estimate.
    progress : bool, default=False
        Whether to show a progress bar.
    missing : "indicator", optional
        The missing-indicator method, for gaps in the covariates. It fills the gaps in each covariate, and adjusts for
        whether the value was missing. It is not needed for the blanks of phase-2 columns on unsampled rows.
    horizon : number or timedelta, optional
        For a censored time-to-event outcome: the slope is that of the risk by this time. ``ml_l`` must then be a
        regressor.
    ml_c : "auto", classifier or list of those, optional
        For a censored outcome: the model of the hazards of censoring and of the event, given the covariates and the
        exposure.
    bias_allowance : bool, default=True
        Whether to widen the standard errors of ``"auto"`` for the bias that its shrinkage may leave. The factor is 1.41
        at most. With False they are those of sampling alone. ``diagnostics.standard_errors`` shows both.

    Examples
    --------
    The confounder ``x`` is measured for 30% of the cohort. The true slope is 0.5.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhasePLR
    >>> rng = np.random.default_rng(0)
    >>> x, noise, error = rng.standard_normal((3, 2000))
    >>> cohort = pd.DataFrame({"dose": x + noise, "q": 0.3})
    >>> cohort["y"] = 0.5 * cohort["dose"] + x + error
    >>> cohort["x"] = np.where(rng.random(2000) < 0.3, x, np.nan)
    >>> data = DoubleMLTwoPhaseData(cohort, y_col="y", d_cols="dose", phase2_cols=["x"], prob_col="q")
    >>> print(DoubleMLTwoPhasePLR(data, random_state=0).fit().summary.round(2))
          coef  std err      t  P>|t|  2.5 %  97.5 %
    dose  0.47     0.04  11.17    0.0   0.39    0.56
    """

    _target = Slope()

    @carried_over(DOUBLEML_MODEL | {"ml_g": Instead(_PARTIALLING_OUT)})
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_l: Any = "auto",
        ml_m: Any = "auto",
        *,
        n_folds: int = 5,
        n_rep: int = 1,
        score: str = "partialling out",
        enrichment: Any = "strata",
        stabilize: bool = False,
        draw_sample_splitting: bool = True,
        random_state: RandomState = None,
        ml_q: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        ml_c: Any = None,
        bias_allowance: bool = True,
    ) -> None:
        if score != "partialling out":
            raise ValueError(f"score={score!r} is not supported. {_PARTIALLING_OUT}")
        settings = Settings(
            learners={"ml_l": ml_l, "ml_m": ml_m},
            n_folds=n_folds,
            n_rep=n_rep,
            score=score,
            enrichment=enrichment,
            stabilize=stabilize,
            ps_processor_config=None,  # An exposure has no propensity score to clip.
            draw_sample_splitting=draw_sample_splitting,
            random_state=random_state,
            ml_q=ml_q,
            check_learners=check_learners,
            progress=progress,
            missing=missing,
            horizon=horizon,
            ml_c=ml_c,
            bias_allowance=bias_allowance,
        )
        self._set_up(obj_dml_data, settings, is_continuous=True)

    @property
    def _slots(self) -> dict[str, Slot]:
        return {"ml_l": Slot("ml_l", OUTCOME, rows=[0]), "ml_m": Slot("ml_m", TREATMENT, rows=[0])}
