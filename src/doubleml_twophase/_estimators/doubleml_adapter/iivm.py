"""The DoubleML model of a yes/no treatment with a yes/no instrument."""

from typing import Any

from ..._common import RandomState, check_flag
from ..._conventions import DOUBLEML_MODEL, carried_over
from ..._sample.regression import OUTCOME, TREATMENT, UPTAKE
from ..._targets.instrumented import LocalEffect
from ..instrument_effects import InstrumentEffects
from .data import DoubleMLTwoPhaseData
from .model import TwoPhaseModel
from .settings import Settings
from .slots import Slot

_ALL_SUBGROUPS = {"always_takers": True, "never_takers": True}


class DoubleMLTwoPhaseIIVM(InstrumentEffects, TwoPhaseModel):
    """The local average treatment effect (LATE) from a two-phase sample, used like ``DoubleMLIIVM``.

    The treatment and the instrument are both yes or no. The LATE, or complier average causal effect, is the average
    effect among the compliers, whose treatment the instrument decides.

    Given the covariates, the instrument must be as good as randomised. It must move the treatment (relevance), and
    affect the outcome through the treatment alone (the exclusion restriction). It must move nobody's treatment the
    opposite way (monotonicity).

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The data and the sampling design, with a yes/no instrument in ``z_cols``.
    ml_g : "auto", learner or list of those, default="auto"
        The model of the outcome given the covariates, for each value of the instrument. ``"auto"`` is the built-in
        ridge regression, which needs no tuning. A scikit-learn learner is used as given. A list is stacked: its members
        are averaged, with the weights that give the least sampling-weighted loss out of fold.
    ml_m : "auto", classifier or list of those, default="auto"
        The model of the probability that the instrument is 1, given the covariates.
    ml_r : "auto", learner or list of those, default="auto"
        The model of the treatment given the covariates, for each value of the instrument.
    n_folds : int, default=5
        The number of folds of cross-fitting. Each unit is predicted by models that were trained on the other folds. 1
        turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster alone or, with
        learned enrichment, whole folds of a tenth at most. It keeps to folds that you set.
    n_rep : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median. More of them
        make the result depend less on the seed.
    score : "LATE", default="LATE"
        The only score: the instrument's effect on the outcome, divided by its effect on the treatment.
    subgroups : dict, optional
        Set ``"always_takers"`` to False if nobody can be treated while the instrument is 0. Set ``"never_takers"`` to
        False if everyone is treated where it is 1. A key that is left out is True.
    ps_processor_config : PSProcessorConfig, optional
        DoubleML's settings for clipping the instrument's probabilities, at 0.01 by default, and for their isotonic
        calibration. The calibration uses the sampling weights.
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
    bias_allowance : bool, default=True
        Whether to widen the standard errors of ``"auto"`` for the bias that its shrinkage may leave. The factor is 1.41
        at most. With False they are those of sampling alone. ``diagnostics.standard_errors`` shows both.

    Examples
    --------
    A treatment is offered at random, and the outcome is measured for 30% of the cohort. The true effect is 0.5.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhaseIIVM
    >>> rng = np.random.default_rng(0)
    >>> x, hidden, error = rng.standard_normal((3, 3000))
    >>> cohort = pd.DataFrame({"x": x, "offered": 1 * (rng.random(3000) < 0.5), "q": 0.3})
    >>> cohort["took"] = cohort["offered"] * (hidden > -0.5)
    >>> cohort["y"] = (0.5 * cohort["took"] + x + hidden + error).where(rng.random(3000) < 0.3)
    >>> data = DoubleMLTwoPhaseData(cohort, "y", "took", phase1_cols=["x"], prob_col="q", z_cols="offered")
    >>> print(DoubleMLTwoPhaseIIVM(data, random_state=0).fit().summary.round(2))
          coef  std err    t  P>|t|  2.5 %  97.5 %
    took  0.55     0.13  4.2    0.0   0.29     0.8
    """

    @carried_over(DOUBLEML_MODEL)
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_g: Any = "auto",
        ml_m: Any = "auto",
        ml_r: Any = "auto",
        n_folds: int = 5,
        n_rep: int = 1,
        score: str = "LATE",
        subgroups: dict[str, bool] | None = None,
        *,
        ps_processor_config: Any = None,
        enrichment: Any = "strata",
        stabilize: bool = False,
        draw_sample_splitting: bool = True,
        random_state: RandomState = None,
        ml_q: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        bias_allowance: bool = True,
    ) -> None:
        if score != "LATE":
            raise ValueError(f"score={score!r} is not supported. The score is always 'LATE'.")
        self._subgroups_of_units = _checked_subgroups(subgroups)
        self._target = LocalEffect(
            always_takers=self._subgroups_of_units["always_takers"],
            never_takers=self._subgroups_of_units["never_takers"],
        )
        settings = Settings(
            learners={"ml_g": ml_g, "ml_m": ml_m, "ml_r": ml_r},
            ps_processor_config=ps_processor_config,
            n_folds=n_folds,
            n_rep=n_rep,
            score=score,
            enrichment=enrichment,
            stabilize=stabilize,
            draw_sample_splitting=draw_sample_splitting,
            random_state=random_state,
            ml_q=ml_q,
            check_learners=check_learners,
            progress=progress,
            missing=missing,
            horizon=None,
            ml_c=None,
            bias_allowance=bias_allowance,
        )
        self._set_up(obj_dml_data, settings)

    @property
    def subgroups(self) -> dict[str, bool]:
        """Whether there may be always-takers, and never-takers."""
        return dict(self._subgroups_of_units)

    def _settings_of_treatment(self) -> dict[str, Any]:
        return {"subgroups": self.subgroups}

    @property
    def _slots(self) -> dict[str, Slot]:
        return {
            "ml_g0": Slot("ml_g", OUTCOME, rows=[0]),
            "ml_g1": Slot("ml_g", OUTCOME, rows=[1]),
            "ml_m": Slot("ml_m", TREATMENT, rows=[1], is_propensity=True),
            "ml_r0": Slot("ml_r", UPTAKE, rows=[0]),
            "ml_r1": Slot("ml_r", UPTAKE, rows=[1]),
        }


def _checked_subgroups(subgroups: Any) -> dict[str, bool]:
    """With both keys. One that is left out is True."""
    given = {} if subgroups is None else subgroups
    if not isinstance(given, dict) or not set(given) <= set(_ALL_SUBGROUPS):
        raise ValueError(f"subgroups must be a dict such as {_ALL_SUBGROUPS}, not {subgroups!r}.")
    return {name: check_flag(value, name) for name, value in (_ALL_SUBGROUPS | given).items()}
