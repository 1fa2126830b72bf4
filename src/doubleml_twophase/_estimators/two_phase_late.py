"""The local average treatment effect in EconML's conventions."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._common import RandomState, check_flag
from .._conventions import ECONML_LATE, carried_over
from .._sample.regression import OUTCOME, TREATMENT, UPTAKE
from .._targets.instrumented import LocalEffect
from .._targets.target import Target
from .cross_fitted import checked_clip
from .instrumented import WithInstrument


class TwoPhaseLATE(WithInstrument):
    """The local average treatment effect of a yes/no treatment, with a yes/no instrument, by double machine learning.

    The LATE, or complier average causal effect, is the average effect among the compliers, whose treatment the
    instrument decides.

    Given the covariates, the instrument must be as good as randomised. It must move the treatment (relevance), and
    affect the outcome through the treatment alone (the exclusion restriction). It must move nobody's treatment the
    opposite way (monotonicity).

    ``ate()`` returns the LATE.

    Parameters
    ----------
    model_instrument : "auto", classifier or list of those, default="auto"
        The model of the probability that the instrument is 1, given the covariates. ``"auto"`` is the built-in ridge
        regression, which needs no tuning. A scikit-learn learner is used as given. A list is stacked: its members are
        averaged, with the weights that give the least sampling-weighted loss out of fold.
    model_regression : "auto", learner or list of those, default="auto"
        The model of the outcome given the covariates, for each value of the instrument. It takes the same kinds of
        value as ``model_instrument``, or a regressor.
    model_treatment : "auto", learner or list of those, default="auto"
        The model of the treatment given the covariates, for each value of the instrument.
    always_takers : bool, default=True
        Whether some units may be treated while the instrument is 0. Set False if nobody can be, as under one-sided
        non-compliance. A sample without such units shows that itself.
    never_takers : bool, default=True
        Whether some units may be untreated while the instrument is 1. Set False if nobody can be. A sample without such
        units shows that itself.
    cv : int, splitter or list of (train, test), default=5
        The folds of cross-fitting, over all phase-1 rows. Each unit is predicted by models that were trained on the
        other folds. 1 turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster
        alone. With learned enrichment it leaves out whole folds of a tenth at most, as far as clusters allow.
    mc_iters : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median, as in
        DoubleML. More of them make the result depend less on the seed.
    min_propensity : float, default=0.01
        The instrument's estimated probabilities are clipped to between ``min_propensity`` and ``1 - min_propensity``.
        This bounds the inverse probability weights.
    enrichment : "strata", "learned" or regressor, default="strata"
        How the unsampled units add precision, by augmenting the weighted phase-2 estimate. ``"strata"`` uses only the
        sampling stratum of each. ``"learned"`` uses a regression on all phase-1 columns, which gains where they predict
        the costly ones. A regressor takes the place of that built-in regression.
    stabilize : bool, default=False
        Whether to stack your learners with the built-in model, so that they count only as far as they predict better.
        Recommended for any flexible learner.
    n_jobs : int, optional
        The number of models fitted in parallel, through joblib. -1 uses all processors.
    random_state : int, optional
        Seeds the folds and every learner that has no seed of its own. Set it for a reproducible result.
    model_sampling : "auto" or classifier, optional
        Estimates the probabilities of entering phase 2 where they are unknown. The costly columns must then be missing
        at random: who was measured may depend on the phase-1 columns only. With ``invited`` in ``fit``, it models the
        probability of responding instead, by default with ``"auto"``. It implies learned enrichment.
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
    >>> from doubleml_twophase import TwoPhaseLATE
    >>> rng = np.random.default_rng(0)
    >>> x, hidden, error = rng.standard_normal((3, 3000))
    >>> cohort = pd.DataFrame({"x": x, "offered": 1 * (rng.random(3000) < 0.5), "q": 0.3})
    >>> cohort["took"] = cohort["offered"] * (hidden > -0.5)
    >>> cohort["y"] = (0.5 * cohort["took"] + x + hidden + error).where(rng.random(3000) < 0.3)
    >>> model = TwoPhaseLATE(random_state=0).fit("y", "took", Z="offered", data=cohort, phase1=["x"], sampling_prob="q")
    >>> print(model.summary().round(2))
          estimate  std_error    z  p_value  ci_lower  ci_upper
    LATE      0.55       0.13  4.2      0.0      0.29       0.8
    """

    _foreign_settings = ECONML_LATE
    _learner_names: ClassVar[Mapping[str, str]] = {
        TREATMENT: "model_instrument",
        OUTCOME: "model_regression",
        UPTAKE: "model_treatment",
    }

    @carried_over(ECONML_LATE)
    def __init__(
        self,
        model_instrument: Any = "auto",
        model_regression: Any = "auto",
        model_treatment: Any = "auto",
        *,
        always_takers: bool = True,
        never_takers: bool = True,
        cv: Any = 5,
        mc_iters: int | None = 1,
        min_propensity: float = 0.01,
        enrichment: Any = "strata",
        stabilize: bool = False,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        model_sampling: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        bias_allowance: bool = True,
    ) -> None:
        self.model_instrument = model_instrument
        self.model_regression = model_regression
        self.model_treatment = model_treatment
        self.always_takers = always_takers
        self.never_takers = never_takers
        self.cv = cv
        self.mc_iters = mc_iters
        self.min_propensity = min_propensity
        self.enrichment = enrichment
        self.stabilize = stabilize
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.model_sampling = model_sampling
        self.check_learners = check_learners
        self.progress = progress
        self.missing = missing
        self.bias_allowance = bias_allowance

    @property
    def _target(self) -> Target:  # type: ignore[override]
        return LocalEffect(
            always_takers=check_flag(self.always_takers, "always_takers"),
            never_takers=check_flag(self.never_takers, "never_takers"),
        )

    def _clip(self) -> float:
        return checked_clip(self.min_propensity)

    @property
    def models_instrument(self) -> list[list[Any]]:
        """The fitted models of the instrument, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(TREATMENT)

    @property
    def models_regression(self) -> list[list[tuple[Any, ...]]]:
        """The fitted models of the outcome, by repetition and fold.

        Each entry is a tuple with the models at the instrument's values 0 and 1. They are fitted again on first use.
        """
        return self._models(OUTCOME)

    @property
    def models_treatment(self) -> list[list[tuple[Any, ...]]]:
        """The fitted models of the treatment, by repetition and fold.

        Each entry is a tuple with the models at the instrument's values 0 and 1. They are fitted again on first use.
        """
        return self._models(UPTAKE)
