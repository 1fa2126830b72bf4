"""The three estimators, as thin fronts over the shared steps."""
