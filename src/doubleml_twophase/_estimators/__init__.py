"""The estimators, as thin fronts over the shared steps."""
