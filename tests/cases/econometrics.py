"""Writes econometrics_expected.csv with pyfixest and linearmodels, which the tests themselves do not need."""

from pathlib import Path

import numpy as np
import pandas as pd

# Each model's formula here and in the peer, its family, and any clusters and weights.
MODELS = {
    "one grouping": ("y ~ x + w | firm", None, "gaussian", None, None),
    "two groupings": ("y ~ x + w | firm + year", None, "gaussian", None, None),
    "nested in clusters": ("y ~ x + w | firm + year", None, "gaussian", "region", None),
    "weights, crossed": ("y ~ x + w | firm + region^year", None, "gaussian", "region", "weight"),
    "poisson": ("count ~ x + w | firm + year", None, "poisson", None, None),
    "poisson, clusters": ("count ~ x + w | firm + year", None, "poisson", "region", None),
    "instruments, absorbed": ("y ~ w + [t ~ z1 + z2] | firm", "y ~ w | firm | t ~ z1 + z2", "gaussian", "region", None),
    "instrument": ("y ~ w + [t ~ z1]", "y ~ 1 + w + [t ~ z1]", "gaussian", None, None),
    "two endogenous": ("y ~ w + [t + t:w ~ z1 + z1:w]", "y ~ 1 + w + [t + t:w ~ z1 + z1:w]", "gaussian", None, None),
}


def panel(n=3000, n_firms=600, seed=0):
    """Firms of about five rows, so that some are singletons and some have no count. Ten firms make a region."""
    rng = np.random.default_rng(seed)
    firm, year = rng.integers(n_firms, size=n), rng.integers(6, size=n)
    of_level = rng.standard_normal(n_firms)[firm] + 0.3 * year
    x, w, z1, z2, hidden = rng.standard_normal((5, n)) + np.outer([0.7, 0, 0, 0, 0], of_level)
    t = 0.5 * z1 + 0.3 * z2 + hidden + 0.5 * rng.standard_normal(n)
    frame = pd.DataFrame({"firm": firm, "year": year, "region": firm // 10, "x": x, "w": w, "z1": z1, "z2": z2, "t": t})
    frame["y"] = of_level + 0.5 * x - 0.3 * w + t + hidden + rng.standard_normal(n) * (1 + 0.5 * (w > 0))
    frame["count"] = rng.poisson(np.exp(0.6 * of_level + 0.3 * x - 0.2 * w - 1.2))
    return frame.assign(weight=np.exp(0.2 * rng.standard_normal(n)))


def by_peer(formula, in_peer, family, clusters, weights):
    import pyfixest
    from linearmodels import IV2SLS

    if in_peer and "|" not in in_peer:
        fit = IV2SLS.from_formula(in_peer, panel()).fit(cov_type="robust")
        return pd.DataFrame({"estimate": fit.params, "std_error": fit.std_errors})
    function = pyfixest.fepois if family == "poisson" else pyfixest.feols
    settings = {"vcov": {"CRV1": clusters} if clusters else "hetero", "fixef_rm": "singleton", "fixef_tol": 1e-12}
    settings |= {"iwls_tol": 1e-13} if family == "poisson" else {"weights": weights}
    fit = function(in_peer or formula, panel(), **settings)
    return pd.DataFrame({"estimate": fit.coef(), "std_error": fit.se(), "n": fit._N})


if __name__ == "__main__":
    tables = pd.concat({name: by_peer(*model) for name, model in MODELS.items()}, names=["model", "term"])
    tables.to_csv(Path(__file__).with_name("econometrics_expected.csv"), float_format="%.12g")
