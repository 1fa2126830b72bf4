"""The only place that imports doubleml, or touches its private hooks.

A column goes this way from the data to the variance:

1. `data.DoubleMLTwoPhaseData` gives it a role in `Columns`, and `reading.read` builds the checked sample.
2. A model's constructor (`wate`, `apos`, `plr`) passes the data and its `Settings` to `model.TwoPhaseModel._set_up`.
   There `model_data.ModelData.sample_for` builds the sample again if the settings change it.
3. `model.TwoPhaseModel.fit` hands the sample to the `Engine`, which takes the steps in `_pipeline`.
4. `linear_score.EnrichedScore` writes the engine's influence function as DoubleML's score psi.
5. `survey_inference.standard_error` takes the variance of psi under the design, and `framework` makes the intervals.
"""

try:
    import doubleml  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "The DoubleML classes need the package doubleml: pip install 'doubleml>=0.11.4,<0.12'. TwoPhaseWATE "
        "gives the same numbers without it.",
        name=error.name,
    ) from error
