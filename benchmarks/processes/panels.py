"""Firms over years, with a costly regressor that goes with each firm's own level of the outcome."""

from typing import NamedTuple

import numpy as np
import pandas as pd

SLOPE = 0.3


class Panel(NamedTuple):
    whole: pd.DataFrame

    @property
    def frame(self):
        """As the analyst has it."""
        return self.whole.assign(x=self.whole["x"].where(self.whole["sampled"]))


def firms(seed, n=20_000, n_firms=400, rate=0.1, driver="v", is_count=False):
    """Units whose ``driver`` is in its top quarter are five times as likely to be measured. ``proxy`` is x's."""
    rng = np.random.default_rng(seed)
    firm, year = rng.integers(n_firms, size=n), rng.integers(10, size=n)
    of_level = 0.7 * rng.standard_normal(n_firms)[firm] + 0.1 * year
    v = rng.standard_normal(n)
    x = 0.7 * of_level + 0.5 * v + rng.standard_normal(n)
    index = of_level + SLOPE * x + 0.3 * v
    y = rng.poisson(np.exp(index - 0.5)) if is_count else index + rng.standard_normal(n)
    whole = pd.DataFrame(
        {"firm": firm, "year": year, "v": v, "x": x, "y": y, "proxy": x + 0.5 * rng.standard_normal(n)}
    )
    whole["q"] = np.where(whole[driver] > whole[driver].quantile(0.75), 2.5, 0.5) * rate
    return Panel(whole.assign(sampled=rng.random(n) < whole["q"]))


def cases_and_controls(seed):
    """A yes/no outcome with 5% of cases, who are all measured, as are 5% of the rest."""
    whole = firms(seed).whole
    is_case = whole["y"] > whole["y"].quantile(0.95)
    q = np.where(is_case, 1, 0.05)
    return Panel(whole.assign(y=1 * is_case, q=q, sampled=np.random.default_rng([seed, 1]).random(len(whole)) < q))
