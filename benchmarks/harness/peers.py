"""Other packages' answers: delicatessen's to the parametric estimators' stacked equations, and ppi_py's."""

import numpy as np
from delicatessen import MEstimator
from scipy.special import expit

from benchmarks.harness.measures import normal_table

TILTS = {
    "ATE": lambda pi: (np.ones_like(pi), 0),
    "ATT": lambda pi: (pi, 1),
    "ATU": lambda pi: (1 - pi, -1),
    "ATO": lambda pi: (pi * (1 - pi), 1 - 2 * pi),
}


def delicatessen_fit(y, a, design, weight, stratum, method, estimands=tuple(TILTS)):
    """Estimates and sandwich SEs for a binary outcome under Poisson sampling.

    ``weight`` is delta/q, and ``design`` has an intercept and any finite values on unsampled rows.
    """
    p, cells = design.shape[1], np.eye(stratum.max() + 1)[stratum].T
    n_means, enriched = 2 * len(estimands), method.startswith("e")

    def equations(theta):
        pi, mu0, mu1 = expit(theta[: 3 * p].reshape(3, p) @ design.T)
        rows = [design.T * (weight * residual) for residual in (a - pi, (1 - a) * (y - mu0), a * (y - mu1))]
        means, g = theta[3 * p : 3 * p + n_means], theta[3 * p + n_means :].reshape(-1, len(cells))
        for j, mean in enumerate(means):
            h, h_prime = TILTS[estimands[j // 2]](pi)
            inverse, mu = (a / pi, mu1) if j % 2 else ((1 - a) / (1 - pi), mu0)
            if method.endswith("dr"):
                full = h * inverse * (y - mu) + (h + h_prime * (a - pi)) * (mu - mean)
            else:
                full = h * inverse * (y - mean)
            rows.append(weight * full + ((1 - weight) * g[j, stratum] if enriched else 0))
            if enriched:
                rows.append(cells * (weight * (full - g[j, stratum])))
        return np.vstack(rows)

    solver = MEstimator(equations, init=np.zeros(3 * p + n_means * (1 + enriched * len(cells))))
    solver.estimate(solver="lm", deriv_method="approx")
    contrast = np.zeros((len(estimands), len(solver.theta)))
    contrast[:, 3 * p : 3 * p + n_means] = np.kron(np.eye(len(estimands)), [-1, 1])
    return contrast @ solver.theta, np.sqrt(np.diag(contrast @ solver.variance @ contrast.T))


def ppi(frame, terms, term, logistic=False):
    """PPI++ for one coefficient of a regression on the terms, with its power tuned for that coefficient."""
    from ppi_py import ppi_logistic_ci, ppi_ols_ci

    x, seen, proxy = np.column_stack([np.ones(len(frame)), frame[terms]]), frame["sampled"], frame["proxy"].to_numpy()
    data, place = (x[seen], frame["y"][seen].to_numpy(), proxy[seen], x[~seen], proxy[~seen]), 1 + terms.index(term)
    low, high = np.array((ppi_logistic_ci if logistic else ppi_ols_ci)(*data, alpha=0.05, coord=place))[:, place]
    return normal_table(term, (low + high) / 2, (high - low) / 3.92)
