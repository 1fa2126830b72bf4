"""What the estimators with an instrument share, in EconML's conventions."""

from typing import Any, Self

from .._conventions import ECONML_INSTRUMENTED_FIT, carried_over
from .._intake.named_roles import with_named_columns
from .._intake.roles import Coding, Columns
from .cross_fitted import CrossFitted
from .instrument_effects import InstrumentEffects


class WithInstrument(InstrumentEffects, CrossFitted):
    """Its ``fit`` takes an instrument, and no censored outcome."""

    horizon = None
    model_censoring = None
    categories = None

    @carried_over(ECONML_INSTRUMENTED_FIT, "After Y and T, pass the columns by keyword: Z, phase1, phase2 and so on.")
    def fit(  # type: ignore[override]
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any = None,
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
        instrument_phase: int | None = None,
        invited: Any = None,
        clusters: Any = None,
        survey_strata: Any = None,
        survey_weight: Any = None,
        propensity: Any = None,
        subset: Any = None,
    ) -> Self:
        """Fit the nuisance models. The other arguments are those of `TwoPhaseWATE.fit`.

        Any of ``Y``, ``T`` and ``Z`` that is missing on the unsampled rows belongs to phase 2.

        Parameters
        ----------
        Y, T : column
            The outcome and the treatment.
        Z : column
            The instrument. For `TwoPhaseLATE` it is yes or no.
        phase1, phase2 : columns
            The covariates given which the instrument is as good as randomised, by the phase that knows them.
        instrument_phase : {1, 2}, optional
            Set 2 if the unsampled rows hold values of the instrument that must not be used.
        propensity : number or column, optional
            For `TwoPhaseLATE`: the known chance that the instrument is 1, as in a trial with non-compliance.
        """
        self._forget_fit()
        if Z is None:
            raise ValueError("There is no instrument. Pass it as Z or, without one, use TwoPhaseWATE or TwoPhasePLR.")

        columns = Columns(
            Y=Y,
            T=T,
            Z=Z,
            phase1=phase1,
            phase2=phase2,
            sampled=sampled,
            sampling_prob=sampling_prob,
            strata=strata,
            auxiliary=auxiliary,
            invited=invited,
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
            instrument_phase=instrument_phase,
        )
        self._fit_columns(with_named_columns(columns, data), self._with_treatment_coding(codes))
        return self
