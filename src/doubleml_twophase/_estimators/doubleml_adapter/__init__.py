"""The only place that imports doubleml, or touches its private hooks."""

try:
    import doubleml  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "The DoubleML classes need the package doubleml: pip install 'doubleml>=0.11.4,<0.12'. TwoPhaseWATE "
        "gives the same numbers without it.",
        name=error.name,
    ) from error
