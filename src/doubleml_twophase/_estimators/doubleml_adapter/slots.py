"""From DoubleML's names for the nuisances, such as "ml_g0", to the engine's responses and predictions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..._common import Array
from ..._sample.regression import OUTCOME, TREATMENT, Regression
from ..._scores.fit import Fit


class Slot(NamedTuple):
    """What one of DoubleML's names stands for.

    ``learner`` is the argument that holds its learner, and ``nuisance`` is the engine's name. The engine predicts a
    nuisance as (n_rows, m), with a row for each arm, and ``rows`` has the one that belongs to each coefficient.
    ``is_propensity`` says that the predictions are the arms' chances.
    """

    learner: str
    nuisance: str
    rows: Sequence[int]
    is_propensity: bool = False

    def part(self, coef: int) -> int:
        """Which of the nuisance's models predicts this coefficient's row. One model has all the arms' chances."""
        return 0 if self.nuisance == TREATMENT else self.rows[coef]


class Response(NamedTuple):
    """What one row of predictions should predict: ``target`` (m,), for the sampled units that ``applies`` (m,) to."""

    applies: Array
    target: Array
    binary: bool

    @classmethod
    def of(cls, regression: Regression, row: int) -> "Response":
        """An arm's chance predicts who is in that arm, for everyone. An arm's mean predicts its own units' outcomes."""
        target = (regression.values == row).astype(float) if regression.kind == "arms" else regression.values
        part = 0 if regression.arm is None else row
        return cls(regression.parts[part], target, regression.binary)


def held_out_predictions(fit: Fit, slot: Slot, repetition: int, coef: int) -> tuple[Response, Array]:
    """The slot's response, and its held-out predictions (m,) for all sampled units."""
    units = fit.scores[repetition].units
    regression = fit.regressions[slot.nuisance]
    if slot.nuisance == OUTCOME:
        regression = replace(regression, values=units.y)  # The outcome as it entered this repetition's terms.
    row = slot.rows[coef]
    return Response.of(regression, row), units.predictions[slot.nuisance][row]
