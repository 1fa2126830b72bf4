"""A cohort for each family of regression."""

import numpy as np
import pandas as pd
from scipy.special import expit


def cohort(rng, family, is_wrong, n):
    """x is cheap, and the marker z and the flag b are costly. Only z has a proxy."""
    x, noise, error = rng.standard_normal((3, n))
    z, b = 0.5 * x + noise, 1.0 * (rng.random(n) < expit(x - 0.7))
    index = 0.4 * x + 0.4 * z + 0.5 * b + is_wrong * (0.6 * np.abs(z) - 0.5 * b * x - 0.4)
    frame = pd.DataFrame({"x": x, "z": z, "b": b, "proxy": z + 0.8 * error})
    if family == "cox":
        onset, loss = rng.exponential(np.exp(2.2 - index)) ** (1 + 0.5 * is_wrong * b), rng.uniform(0.5, 2, n)
        return frame.assign(y=np.minimum(onset, loss), event=1 * (onset <= loss), case=1 * (onset <= loss))
    draws = {
        "gaussian": lambda: index + rng.standard_normal(n) * np.exp(0.3 * is_wrong * z),
        "binomial": lambda: 1 * (rng.random(n) < expit(index - 1.8)),
        "poisson": lambda: rng.poisson(np.exp(0.6 * index - 1)),
    }
    return frame.assign(y=(y := draws[family]()), case=1 * (y > (1 if family == "gaussian" else 0)))
