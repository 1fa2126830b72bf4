"""Published figures of Harada and Taguri (arXiv 2511.06808), to set ours beside."""

# DGP 1 with n=10,000, m=1,000 and V1, by scheme, outcome dependence and estimand: SIW, EIW, SDR, EDR.
RELATIVE_SE = {
    ("poisson", True, "ATE"): [5.31, 4.05, 4.99, 3.50],
    ("poisson", True, "ATT"): [5.05, 3.67, 5.01, 3.62],
    ("poisson", True, "ATU"): [5.63, 4.56, 5.16, 3.92],
    ("poisson", True, "ATO"): [4.64, 2.98, 4.67, 2.98],
    ("poisson", False, "ATE"): [5.55, 5.62, 5.26, 5.24],
    ("srswor", True, "ATE"): [3.81, 3.81, 3.41, 3.41],
}

# The super learner's ATE on DGP 2, at each of these phase-1 sizes.
SIZES = [1000, 2000, 4000, 8000]
COVERAGE = {
    ("linear", "K=1"): [87.8, 92.5, 94.1, 94.8],
    ("linear", "K=5"): [97.9, 96.9, 97.1, 96.4],
    ("nonlinear", "K=1"): [76.2, 88.7, 93.0, 94.8],
    ("nonlinear", "K=5"): [96.5, 98.3, 97.0, 97.0],
}
