"""The partially linear model with an instrument, in EconML's conventions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .._common import RandomState
from .._conventions import ECONML_PLIV, carried_over
from .._intake.roles import Coding
from .._sample.regression import OUTCOME, TREATMENT, UPTAKE
from .._targets.instrumented import InstrumentedSlope
from .instrumented import WithInstrument


class TwoPhasePLIV(WithInstrument):
    """The effect per unit of a treatment, by double machine learning in the partially linear model with an instrument.

    An instrumental variable identifies the effect despite unmeasured confounding. Given the covariates, the instrument
    must be as good as randomised. It must move the treatment (relevance), and affect the outcome through the treatment
    alone (the exclusion restriction).

    The treatment and the instrument may each be a measurement or yes/no. ``ate()`` is the slope, and
    ``ate(T0=a, T1=b)`` is the slope times ``b - a``.

    Parameters
    ----------
    model_y : "auto", learner or list of those, default="auto"
        The model of the outcome, given the covariates alone. ``"auto"`` is the built-in ridge regression, which needs
        no tuning. A scikit-learn learner is used as given. A list is stacked: its members are averaged, with the
        weights that give the least sampling-weighted loss out of fold.
    model_t : "auto", learner or list of those, default="auto"
        The model of the treatment, given the covariates alone. It takes the same kinds of value as ``model_y``.
    model_z : "auto", learner or list of those, default="auto"
        The model of the instrument, given the covariates. It takes the same kinds of value as ``model_y``.
    cv : int, splitter or list of (train, test), default=5
        The folds of cross-fitting, over all phase-1 rows. Each unit is predicted by models that were trained on the
        other folds. 1 turns cross-fitting off. Given any other number, ``"auto"`` leaves out each unit or cluster
        alone. With learned enrichment it leaves out whole folds of a tenth at most, as far as clusters allow.
    mc_iters : int, default=1
        How often the cross-fitting is repeated on new folds. The repetitions are pooled by their median, as in
        DoubleML. More of them make the result depend less on the seed.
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
    The instrument ``score`` is measured for 30% of the cohort, and one confounder for nobody. The true slope is 0.5.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from doubleml_twophase import TwoPhasePLIV
    >>> rng = np.random.default_rng(0)
    >>> x, score, hidden, error = rng.standard_normal((4, 3000))
    >>> cohort = pd.DataFrame({"x": x, "dose": score + x + hidden, "q": 0.3})
    >>> cohort["y"] = 0.5 * cohort["dose"] + x + hidden + error
    >>> cohort["score"] = np.where(rng.random(3000) < 0.3, score, np.nan)
    >>> model = TwoPhasePLIV(random_state=0).fit("y", "dose", Z="score", data=cohort, phase1=["x"], sampling_prob="q")
    >>> print(model.summary().round(2))
           estimate  std_error      z  p_value  ci_lower  ci_upper
    slope      0.54       0.04  12.13      0.0      0.45      0.63
    """

    _target = InstrumentedSlope()
    _foreign_settings = ECONML_PLIV
    _learner_names: ClassVar[Mapping[str, str]] = {TREATMENT: "model_z", OUTCOME: "model_y", UPTAKE: "model_t"}

    @carried_over(ECONML_PLIV)
    def __init__(
        self,
        model_y: Any = "auto",
        model_t: Any = "auto",
        model_z: Any = "auto",
        *,
        cv: Any = 5,
        mc_iters: int | None = 1,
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
        self.model_y = model_y
        self.model_t = model_t
        self.model_z = model_z
        self.cv = cv
        self.mc_iters = mc_iters
        self.enrichment = enrichment
        self.stabilize = stabilize
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.model_sampling = model_sampling
        self.check_learners = check_learners
        self.progress = progress
        self.missing = missing
        self.bias_allowance = bias_allowance

    def _with_treatment_coding(self, codes: Coding) -> Coding:
        return replace(codes, is_continuous=True)

    @property
    def models_y(self) -> list[list[Any]]:
        """The fitted models of the outcome, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(OUTCOME)

    @property
    def models_t(self) -> list[list[Any]]:
        """The fitted models of the treatment, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(UPTAKE)

    @property
    def models_z(self) -> list[list[Any]]:
        """The fitted models of the instrument, by repetition and fold. They are fitted again on first use."""
        return self._models_without_arms(TREATMENT)
