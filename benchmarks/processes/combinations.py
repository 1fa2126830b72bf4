"""A study for any combination of features, drawn so that main-effects models are right, and its analysis.

A new feature adds its factor to FACTORS, and says in `is_offered` what it does not go with.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import doubleml_twophase as twophase

CROSS_FITTED = ["standalone", "doubleml"]
# A level that is listed twice is drawn twice as often.
FACTORS = {
    "treatment": ["two_arms", "three_arms", "dose", "trial"],
    "outcome": ["continuous", "binary", "censored"],
    "effect": ["weak", "strong"],
    "costly": ["confounders", "outcome", "treatment"],
    "proxy": [False, True],
    "phase2": ["fixed_numbers", "coin_tosses", "non_response", "unplanned"],
    "phase1": ["independent", "clusters", "survey"],
    "covariates": [3, 30],
    "site": ["none", "none", "crossing", "cluster", "nested"],
    "site_coding": ["category", "dummies"],
    "analysis": [*CROSS_FITTED * 2, "edr", "sdr", "eiw", "siw", "gcomp"],
    "enrichment": ["strata", "learned"],
    "learner": ["auto", "given", "stabilised"],
    "labels": ["counted", "words", "shuffled", "single_precision"],
}
REGRESSION = {"analysis": "regression", "learner": "auto"}
LABELS = {
    "counted": [0, 1, 2],
    "words": ["placebo", "low", "high"],
    "shuffled": [2, 0, 1],
    "single_precision": [0.3, 0.1, 0.7],
}
N, N_CLUSTERS, SAMPLED_SHARE, HORIZON = 3000, 50, 0.3, 1.0
_N_SITES = {"none": 1, "crossing": 8, "cluster": N_CLUSTERS, "nested": 2 * N_CLUSTERS}
_UNITS_FOR_THE_TRUTH = 400_000


def is_offered(levels):
    """Whether the package says that it takes this combination."""
    analysis, learned = levels["analysis"], levels["enrichment"] == "learned"
    is_estimated = levels["phase2"] in ("non_response", "unplanned")
    if analysis == "regression":
        # Otherwise a dose's coefficient is not its mean slope, and some of the many sites would have no event.
        is_plain = levels["treatment"] != "dose" and levels["site"] in ("none", "crossing")
        return (is_plain or levels["outcome"] == "continuous") and (learned or is_estimated or not levels["proxy"])
    return (
        (analysis in CROSS_FITTED or levels["treatment"] != "dose")
        and (analysis in (*CROSS_FITTED, "edr") or levels["outcome"] != "censored")
        and not (analysis in ("sdr", "siw") and (learned or is_estimated))
        and (learned or is_estimated or not levels["proxy"])
    )


def draw(rng, fixed=None):
    """One level of each factor, but for those that are ``fixed``."""
    while not is_offered(
        levels := {name: own[rng.integers(len(own))] for name, own in FACTORS.items()} | (fixed or {})
    ):
        pass
    return levels


def pairs_of(levels):
    return set(combinations(levels.items(), 2))


def covering(fixed=None, seed=0, candidates=3000):
    """Few combinations, among which every pair of levels occurs that can."""
    rng = np.random.default_rng(seed)
    pool = [(levels, pairs_of(levels)) for levels in (draw(rng, fixed) for _ in range(candidates))]
    left, chosen = set().union(*(pairs for _, pairs in pool)), []
    while left:
        levels, pairs = max(pool, key=lambda entry: len(entry[1] & left))
        chosen.append(levels)
        left -= pairs
    return chosen


@dataclass(frozen=True)
class Problem:
    """``columns`` are the arguments of ``fit``, ``settings`` the estimator's, and ``pair`` names the effect.

    ``treatment`` is everyone's, even if it is costly.
    """

    levels: dict
    columns: dict
    settings: dict
    pair: dict
    truth: float
    treatment: pd.Series


def _mean(levels, index):
    """Of the outcome, or of the event by the horizon."""
    if levels["outcome"] == "continuous":
        return index
    return expit(index - 1) if levels["outcome"] == "binary" else -np.expm1(-HORIZON * np.exp(index - 1.2))


def _cohort(levels, rng):
    """Everything about every unit, and the mean outcome as a function of the treatment."""
    width, is_clustered = levels["covariates"], levels["phase1"] != "independent"
    cluster = np.arange(N) * N_CLUSTERS // N
    count = _N_SITES[levels["site"]]
    site = rng.integers(count, size=N) if levels["site"] == "crossing" else np.arange(N) * count // N
    site_sd, cluster_sd = 0.6 * (count > 1), 0.3 * is_clustered
    of_site = site_sd * rng.standard_normal(count)
    x = rng.standard_normal((N, width))
    x[:, 0] += 0.3 * (levels["phase1"] == "survey")
    x[:, -1] += of_site[site]
    on_outcome = rng.uniform(0.5, 1.5, width) / np.arange(1, width + 1) ** 0.7
    on_outcome *= 0.8 / np.linalg.norm(on_outcome)
    on_treatment = 0.6 * on_outcome * rng.uniform(0.3, 1.5, width)
    cause = x @ on_treatment + 0.8 * of_site[site]
    effect = 0.25 if levels["effect"] == "weak" else {"continuous": 4.0}.get(levels["outcome"], 1.2)

    block, chances = rng.integers(2, size=N), None
    if levels["treatment"] == "dose":
        a = cause + rng.standard_normal(N)
    else:
        chances = softmax([0 * cause, cause, 0.5 * cause][: 2 + (levels["treatment"] == "three_arms")], axis=0)
        if levels["treatment"] == "trial":
            chances = np.array([[0.7, 0.3], [0.35, 0.65]])[block].T
        a = (rng.random(N) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
    on_block = 1.0 * (levels["treatment"] == "trial")
    effect /= 2 if levels["treatment"] == "three_arms" else 1
    index = x @ on_outcome + of_site[site] + on_block * (block - 0.5) + effect * a
    index += cluster_sd * rng.standard_normal(N_CLUSTERS)[cluster]

    frame = pd.DataFrame(x).add_prefix("x").assign(a=a, site=site, cluster=cluster)
    if levels["outcome"] == "censored":
        onset, loss = rng.exponential(np.exp([1.2 - index, 1.2 - 0.4 * x[:, 0]]))
        end = np.minimum(loss, 1.5 * HORIZON)
        frame = frame.assign(y=np.minimum(onset, end), event=1 * (onset <= end))
    elif levels["outcome"] == "binary":
        frame["y"] = 1 * (rng.random(N) < _mean(levels, index))
    else:
        frame["y"] = index + rng.standard_normal(N)

    # The population's clusters are new ones, and so are the sites inside them. Other sites stay as they are.
    size = _UNITS_FOR_THE_TRUTH
    is_new = is_clustered and levels["site"] != "crossing"
    level = site_sd * rng.standard_normal(size) if is_new else of_site[site[rng.integers(N, size=size)]]
    gram = np.array([on_outcome, on_treatment]) @ np.array([on_outcome, on_treatment]).T
    base, dose = rng.multivariate_normal([0, 0], gram + np.diag([cluster_sd**2, 1]), size).T
    base += (1 + on_outcome[-1]) * level + on_block * (rng.integers(2, size=size) - 0.5)
    if levels["treatment"] == "dose":
        # With a normal residual of the dose, the slope is the mean derivative.
        base += effect * (dose + (0.8 + on_treatment[-1]) * level)
    return frame, chances, lambda arm: _mean(levels, base + effect * arm).mean()


def _phase2(levels, frame, rng):
    """Who is measured, and the arguments that say how they were drawn."""
    ending = frame.get("event", frame["y"])
    case = 1 * (ending > ending.median()) if levels["outcome"] == "continuous" else ending
    arm = 1 * (frame["a"] > 0) if levels["treatment"] == "dose" else frame["a"]
    known = {"outcome": [arm], "treatment": [case], "confounders": [case, arm]}[levels["costly"]]
    if levels["phase2"] == "unplanned":
        driver = frame["a"] if levels["costly"] == "outcome" else ending
        chance = expit(-1.2 + 0.4 * frame["x0"] + 0.5 * driver.clip(-2, 2))
        return rng.random(N) < chance, {}
    stratum = pd.concat([1 * (frame["x0"] > 0), *known], axis=1, keys=range(1 + len(known)))
    stratum = stratum.groupby(list(stratum)).ngroup().rename("stratum")
    # Strong effects leave some cells nearly empty. A designer would merge those.
    stratum = (
        stratum.where(stratum.map(stratum.value_counts()) >= 40, stratum.mode()[0]).rank(method="dense").astype(int) - 1
    )
    sizes = np.bincount(stratum)
    wanted = np.minimum(np.ceil(SAMPLED_SHARE * (sizes + sizes.mean()) / 2), sizes)
    if levels["phase2"] == "coin_tosses":
        q = (wanted / sizes)[stratum]
        return rng.random(N) < q, {"strata": stratum, "sampling_prob": pd.Series(q, name="q")}
    drawn = pd.Series(rng.random(N)).groupby(stratum).rank().to_numpy() <= wanted[stratum]
    if levels["phase2"] == "fixed_numbers":
        return drawn, {"strata": stratum}
    return drawn & (rng.random(N) < expit(1.2 + 0.6 * frame["x0"])), {"strata": stratum, "invited": drawn}


def problem(levels, seed):
    rng = np.random.default_rng(seed)
    frame, chances, mean = _cohort(levels, rng)
    sampled, columns = _phase2(levels, frame, rng)
    x, costly = frame.filter(regex=r"^x\d"), levels["costly"]
    n_cheap = 1 + x.shape[1] // 5 if costly == "confounders" else x.shape[1]
    cheap, treatment, settings, pair = x.iloc[:, :n_cheap], frame["a"], {}, {}
    if levels["site"] != "none":
        site = frame["site"].map("site {}".format)
        cheap = cheap.join(site if levels["site_coding"] == "category" else pd.get_dummies(site, drop_first=True))

    if chances is None:
        truth = (mean(1e-3) - mean(-1e-3)) / 2e-3
    else:
        labels = LABELS[levels["labels"]][: len(chances)]
        first, second = rng.permutation(len(labels))[:2]
        truth, pair = mean(second) - mean(first), {"T0": labels[first], "T1": labels[second]}
        stored = np.array(labels, dtype="float32" if levels["labels"] == "single_precision" else None)
        treatment = pd.Series(stored[treatment], name="a")
        settings["categories"] = labels if labels == [0, 1] else [labels[k] for k in rng.permutation(len(labels))]
    if levels["treatment"] == "trial":
        columns["propensity"] = {labels[k]: chances[k] for k in rng.permutation(len(labels))}

    def measured(values, role):
        return values[sampled].reindex(frame.index) if costly == role else values

    columns |= {"Y": measured(frame["y"], "outcome"), "T": measured(treatment, "treatment")}
    columns |= {"phase1": cheap, "sampled": np.asarray(sampled)}
    if costly == "confounders":
        columns["phase2"] = measured(x.iloc[:, n_cheap:], "confounders")
    if levels["outcome"] == "censored":
        columns["event"], settings["horizon"] = measured(frame["event"], "outcome"), HORIZON
    if levels["proxy"]:
        real = {"outcome": frame.get("event", frame["y"]), "treatment": frame["a"], "confounders": x.iloc[:, -1]}
        columns["auxiliary"] = (real[costly] + 0.6 * real[costly].std() * rng.standard_normal(N)).rename("proxy")
    if levels["phase1"] != "independent":
        columns["clusters"] = frame["cluster"]
    if levels["phase1"] == "survey":
        columns |= {"survey_strata": frame["cluster"] // 10, "survey_weight": np.exp(-0.3 * x["x0"]).rename("weight")}
    return Problem(levels, columns, settings, pair, truth, treatment)


def _learner(kind, is_classifier):
    if kind == "given":
        return LogisticRegression(C=10, solver="newton-cholesky") if is_classifier else LinearRegression()
    tree = DecisionTreeClassifier if is_classifier else DecisionTreeRegressor
    return tree(max_depth=3, min_samples_leaf=20) if kind == "stabilised" else "auto"


def _regression(outcome, columns, settings):
    frame = pd.concat([columns.pop(role, None) for role in ("Y", "T", "phase1", "phase2")], axis=1)
    if "propensity" in columns:
        frame["block"] = next(iter(columns.pop("propensity").values()))
    terms = ["C(a)" if "categories" in settings else "a", *(f"`{name}`" for name in frame.columns[2:])]
    settings = {name: value for name, value in settings.items() if name not in ("categories", "horizon")}
    if outcome == "censored":
        return twophase.TwoPhaseCox(f"y ~ {' + '.join(terms)}", **settings).fit(frame, **columns)
    family = "binomial" if outcome == "binary" else "gaussian"
    return twophase.TwoPhaseGLM(f"y ~ {' + '.join(terms)}", family, **settings).fit(frame, **columns)


def fitted(problem, seed, **changes):
    """The model that the levels name. ``changes`` are further settings."""
    levels, columns = problem.levels, dict(problem.columns)
    analysis, is_dose, is_unplanned = levels["analysis"], levels["treatment"] == "dose", levels["phase2"] == "unplanned"
    settings = problem.settings | {"enrichment": levels["enrichment"], "random_state": seed} | changes
    if is_unplanned and analysis != "doubleml":
        settings["model_sampling"] = "auto"
    if analysis == "regression":
        return _regression(levels["outcome"], columns, settings)
    if analysis not in CROSS_FITTED:
        return twophase.ParametricTwoPhaseWATE(analysis, **settings).fit(**columns)
    classifies = levels["outcome"] == "binary" or (levels["outcome"] == "censored" and not is_dose)
    of_outcome, of_treatment = _learner(levels["learner"], classifies), _learner(levels["learner"], not is_dose)
    settings["stabilize"] = levels["learner"] == "stabilised"
    if analysis == "standalone" and is_dose:
        return twophase.TwoPhasePLR(of_outcome, of_treatment, **settings).fit(**columns)
    if analysis == "standalone":
        return twophase.TwoPhaseWATE(of_treatment, of_outcome, **settings).fit(**columns)
    y, d = columns.pop("Y"), columns.pop("T")
    data = twophase.DoubleMLTwoPhaseData.from_arrays(y, d, unknown_probabilities=is_unplanned, **columns)
    if is_dose:
        return twophase.DoubleMLTwoPhasePLR(data, of_outcome, of_treatment, **settings).fit()
    if (arms := settings.pop("categories")) == [0, 1]:
        return twophase.DoubleMLTwoPhaseWATE(data, of_outcome, of_treatment, **settings).fit()
    return twophase.DoubleMLTwoPhaseAPOS(data, of_outcome, of_treatment, arms, **settings).fit()


def effect(model, problem):
    """The row of a summary that estimates the problem's truth, through each front's own way to name it."""
    if problem.levels["analysis"] == "regression" and problem.pair:
        at, horizon = {"a": problem.pair["T1"]}, problem.settings.get("horizon")
        return model.margins(at, reference=problem.pair["T0"], horizon=horizon).loc["difference"].iloc[0]
    if problem.levels["analysis"] == "regression":
        return model.summary().loc["a"]
    if not problem.pair:
        return model.wate_summary().iloc[0]
    if hasattr(model, "ate_inference"):
        return model.ate_inference(**problem.pair).summary().iloc[0]
    return model.contrast({problem.pair["T1"]: 1, problem.pair["T0"]: -1}).summary().iloc[0]
