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
        """Fit the nuisance models, from which every result is then computed.

        A column is its name in ``data``, or its values as a pandas, polars or NumPy object. Keep a row for every unit
        of the cohort (phase 1), whether or not it is in the subsample (phase 2).

        Any of ``Y``, ``T`` and ``Z`` that is missing on the unsampled rows belongs to phase 2.

        Parameters
        ----------
        Y : column
            The outcome, binary or continuous.
        T : column
            The treatment that was received. For `TwoPhaseLATE` it is yes or no.
        Z : column
            The instrumental variable, which is required. For `TwoPhaseLATE` it is yes or no.
        data : data frame, optional
            The cohort, with a row for every phase-1 unit. With it, each column may be given by its name, and several by
            a list of names.
        phase1 : columns, optional
            The covariates that are known for everyone. Given these and ``phase2``, the instrument must be as good as
            randomised.
        phase2 : columns, optional
            The costly covariates, which are known for the sampled units only. It may have rows for those units alone.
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
        event_level : label, optional
            The label of a binary outcome that counts as 1, where its labels do not say.
        outcome_phase : 1 or 2, optional
            The phase in which the outcome is known. By default that is read from the data. Set 2 if the unsampled rows
            hold placeholders or other values that must not be used. Set 1 to confirm that they are real.
        treatment_phase : 1 or 2, optional
            The phase in which the treatment is known. By default that is read from the data. Set 2 if the unsampled
            rows hold values that must not be used.
        instrument_phase : 1 or 2, optional
            The phase in which the instrument is known. By default that is read from the data. Set 2 if the unsampled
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
        propensity : number or column, optional
            For `TwoPhaseLATE`: the known probability that the instrument is 1, as in a trial with non-compliance. It
            takes the place of the instrument's model.
        subset : column, optional
            Yes or no for each unit: the subgroup (domain) to analyse. It may be known in phase 2 only. Every row stays
            in the design, so use this in place of dropping rows.

        Returns
        -------
        self
            The fitted estimator.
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
