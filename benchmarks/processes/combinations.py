"""A study for any combination of features, drawn so that main-effects models are right, and its analysis.

A new feature adds its factor to FACTORS, and says in `is_offered` what it does not go with. Studies with an
instrument have their own factors in `instruments`, and so have those of `cohort_papers`.
"""

from dataclasses import dataclass, replace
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
    "assigned": ["by_unit", "by_unit", "by_cluster"],
    "effect": ["weak", "strong"],
    "costly": ["confounders", "outcome", "treatment"],
    "proxy": [False, True],
    "phase2": ["fixed_numbers", "coin_tosses", "non_response", "unplanned"],
    "allocation": ["mixed", "equal"],
    "phase1": ["independent", "clusters", "survey"],
    "covariates": [3, 30, 1],
    "cheap": ["measurements", "codes", "useless", "absent"],
    "site": ["none", "none", "crossing", "cluster", "nested"],
    "site_coding": ["category", "dummies", "absorbed"],
    "analysis": [*CROSS_FITTED * 2, "edr", "sdr", "eiw", "siw", "gcomp"],
    "enrichment": ["strata", "learned"],
    "learner": ["auto", "given", "stabilised"],
    "labels": ["counted", "words", "shuffled", "single_precision"],
    "formula": ["main_effects", "saturated", "threshold"],
    "subset": ["none", "none", "none", "costly", "cheap"],
    "question": ["effect", "effect", "policy"],
}
REGRESSION = {"analysis": "regression", "learner": "auto"}
LABELS = {
    "counted": [0, 1, 2],
    "words": ["placebo", "low", "high"],
    "shuffled": [2, 0, 1],
    "single_precision": [0.3, 0.1, 0.7],
}
N, N_CLUSTERS, HORIZON = 3000, 50, 1.0
SAMPLED_SHARE = {"mixed": 0.3, "equal": 0.17}
_STRONG_EFFECT = {"continuous": 4.0, "binary": 2.2, "censored": 1.2}
_FEWEST_IN_A_STRATUM = 40
_SHARE_IN_SUBSET = 0.8
_COST_OF_TREATING = 0.1
_SHARE_PICKED = 0.5  # Of the population, by the rule. A survey's rows hold more.
_N_SITES = {"none": 1, "crossing": 8, "cluster": N_CLUSTERS, "nested": 2 * N_CLUSTERS}
_UNITS_FOR_THE_TRUTH = 200_000


def is_offered(levels):
    """Whether the package says that it takes this combination."""
    analysis, learned = levels["analysis"], levels["enrichment"] == "learned"
    is_estimated = levels["phase2"] in ("non_response", "unplanned")
    if not _is_possible(levels):
        return False
    if levels["site_coding"] == "absorbed" and not _can_absorb(levels):
        return False
    if levels["question"] == "policy" and not _has_policies(levels):
        return False
    if analysis == "regression":
        # Otherwise a dose's coefficient is not its mean slope, and some of the many sites would have no event.
        is_plain = levels["treatment"] != "dose" and levels["site"] in ("none", "crossing")
        return (is_plain or levels["outcome"] == "continuous") and (learned or is_estimated or not levels["proxy"])
    return (
        levels["formula"] == "main_effects"
        and (analysis in CROSS_FITTED or levels["treatment"] != "dose")
        and (analysis in (*CROSS_FITTED, "edr") or levels["outcome"] != "censored")
        and not (analysis in ("sdr", "siw") and (learned or is_estimated))
        and (learned or is_estimated or not levels["proxy"])
    )


def _can_absorb(levels):
    return levels["analysis"] == "regression" and levels["outcome"] == "continuous" and levels["site"] != "none"


def _has_policies(levels):
    return levels["analysis"] in (*CROSS_FITTED, "edr", "sdr") and levels["treatment"] in ("two_arms", "trial")


def _is_possible(levels):
    """Whether there is such a study."""
    if levels["assigned"] == "by_cluster" and (
        levels["phase1"] == "independent" or levels["site"] in ("cluster", "nested")
    ):
        return False
    if levels["cheap"] == "absent":
        return levels["site"] == "none" and (levels["costly"] == "confounders" or levels["formula"] == "main_effects")
    return _n_cheap(levels) > 0


def _width(levels):
    """Unless the confounders are costly, they are all cheap. So there are none if phase 1 is absent."""
    return 0 if levels["cheap"] == "absent" and levels["costly"] != "confounders" else levels["covariates"]


def _n_cheap(levels):
    width = _width(levels)
    if levels["costly"] != "confounders":
        return width
    return 0 if levels["cheap"] == "absent" else min(1 + width // 5, width - 1)


def draw(rng, fixed=None, factors=FACTORS, is_offered=is_offered):
    """One level of each factor, but for those that are ``fixed``."""
    while not is_offered(
        levels := {name: own[rng.integers(len(own))] for name, own in factors.items()} | (fixed or {})
    ):
        pass
    return levels


def pairs_of(levels):
    return set(combinations(levels.items(), 2))


def covering(fixed=None, seed=0, candidates=3000, draw=draw):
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

    ``treatment`` is everyone's, even if it is costly. ``in_full`` are the ``columns`` had everyone been measured.
    If there is a ``rule``, the ``truth`` is its gain over treating nobody.
    """

    levels: dict
    columns: dict
    settings: dict
    pair: dict
    truth: float
    treatment: pd.Series
    in_full: dict
    rule: pd.Series | None = None

    def census(self):
        """The same cohort and analysis, with everyone measured."""
        return replace(self, columns=self.in_full, levels=self.levels | {"phase2": "census"})


def _mean(levels, index):
    """Of the outcome, or of the event by the horizon."""
    if levels["outcome"] == "continuous":
        return index
    return expit(index - 1) if levels["outcome"] == "binary" else -np.expm1(-HORIZON * np.exp(index - 1.2))


@dataclass(frozen=True)
class _Process:
    """What the cohort shares with the population: the covariates' slopes, and the treatment's effect on the index."""

    levels: dict
    on_outcome: np.ndarray
    on_treatment: np.ndarray
    effect: float

    @classmethod
    def draw(cls, levels, rng):
        width = _width(levels)
        on_outcome = rng.uniform(0.5, 1.5, width) / np.arange(1, width + 1) ** 0.7
        on_outcome *= 0.8 / (np.linalg.norm(on_outcome) or 1)
        if levels["cheap"] == "useless":
            on_outcome[: _n_cheap(levels)] = 0
        on_treatment = 0.6 * on_outcome * rng.uniform(0.3, 1.5, width)
        if levels["assigned"] == "by_cluster":
            on_treatment[1:] = 0  # The first covariate alone belongs to the cluster.
        effect = 0.25 if levels["effect"] == "weak" else _STRONG_EFFECT[levels["outcome"]]
        return cls(levels, on_outcome, on_treatment, effect / (2 if levels["treatment"] == "three_arms" else 1))

    def covariates(self, normal, of_site):
        """From standard normal values. A last covariate that is a measurement differs between sites."""
        x = normal.copy()
        if self.levels["assigned"] == "by_unit":
            x[:, -1:] += of_site[:, None]
        if self.levels["cheap"] == "codes":
            x[:, : _n_cheap(self.levels)] = x[:, : _n_cheap(self.levels)] > 0
        return x

    def signals(self, x, of_site):
        """The parts of the treatment's and the outcome's index. Codes and a threshold act as -1 and 1."""
        acting = x.copy()
        if self.levels["cheap"] == "codes":
            acting[:, : _n_cheap(self.levels)] = 2 * x[:, : _n_cheap(self.levels)] - 1
        if self.levels["formula"] == "threshold":
            acting[:, -1] = 2 * (x[:, -1] > 0) - 1
        site_on_treatment = 0.8 * (self.levels["assigned"] == "by_unit")
        return acting @ self.on_treatment + site_on_treatment * of_site, acting @ self.on_outcome + of_site


def _cohort(levels, rng):
    """Everything about every unit, the arms' chances, and the mean outcome as a function of the treatment.

    The rule picks the units whose first covariate comes from a positive normal value. The mean can be that of those.
    """
    process, is_clustered = _Process.draw(levels, rng), levels["phase1"] != "independent"
    cluster = np.arange(N) * N_CLUSTERS // N
    # Units with one number here share their first covariate, their block and their treatment.
    assigned = cluster if levels["assigned"] == "by_cluster" else np.arange(N)
    n_sites = _N_SITES[levels["site"]]
    site = rng.integers(n_sites, size=N) if levels["site"] == "crossing" else np.arange(N) * n_sites // N
    site_sd, cluster_sd = 0.6 * (n_sites > 1), 0.3 * is_clustered
    site_effects = site_sd * rng.standard_normal(n_sites)
    # A survey oversamples high values of the first covariate, or of a variable that only its weight shows.
    oversampled = rng.standard_normal(N)[assigned] + 0.3 * (levels["phase1"] == "survey")
    normal = rng.standard_normal((N, _width(levels)))
    normal[:, :1] = oversampled[:, None]
    x = process.covariates(normal, site_effects[site])
    cause, index = process.signals(x, site_effects[site])

    block, chances = rng.integers(2, size=N)[assigned], None
    if levels["treatment"] == "dose":
        a = cause + rng.standard_normal(N)[assigned]
    else:
        chances = softmax([0 * cause, cause, 0.5 * cause][: 2 + (levels["treatment"] == "three_arms")], axis=0)
        if levels["treatment"] == "trial":
            chances = np.array([[0.7, 0.3], [0.35, 0.65]])[block].T
        a = (rng.random(N)[assigned] > chances.cumsum(axis=0)[:-1]).sum(axis=0)
    on_block = 1.0 * (levels["treatment"] == "trial")
    # Outside a subset, the treatment has no effect.
    member = np.ones(N, dtype=bool) if levels["subset"] == "none" else rng.random(N) < _SHARE_IN_SUBSET
    index += on_block * (block - 0.5) + process.effect * a * member
    index += cluster_sd * rng.standard_normal(N_CLUSTERS)[cluster]

    frame = pd.DataFrame(x).add_prefix("x").assign(a=a, site=site, cluster=cluster, weight=np.exp(-0.3 * oversampled))
    frame["member"], frame["rule"] = member, oversampled > 0
    # What censoring, strata and response follow: the first covariate, if phase 1 has it.
    frame["driver"] = x[:, 0] if _n_cheap(levels) else 0.0
    if levels["outcome"] == "censored":
        onset, loss = rng.exponential(np.exp([1.2 - index, 1.2 - 0.4 * frame["driver"]]))
        end = np.minimum(loss, 1.5 * HORIZON)
        frame = frame.assign(y=np.minimum(onset, end), event=1 * (onset <= end))
    elif levels["outcome"] == "binary":
        frame["y"] = 1 * (rng.random(N) < _mean(levels, index))
    else:
        frame["y"] = index + rng.standard_normal(N)

    # The population's clusters are new ones, and so are the sites inside them. Other sites stay as they are.
    size = _UNITS_FOR_THE_TRUTH
    is_new = is_clustered and levels["site"] != "crossing"
    of_site = site_sd * rng.standard_normal(size) if is_new else site_effects[site[rng.integers(N, size=size)]]
    normal = rng.standard_normal((size, _width(levels)))
    population = process.covariates(normal, of_site)
    is_picked = normal[:, 0] > 0 if _width(levels) else np.arange(size) % 2 == 0
    cause, base = process.signals(population, of_site)
    base += on_block * (rng.integers(2, size=size) - 0.5) + cluster_sd * rng.standard_normal(size)
    if levels["treatment"] == "dose":
        # With a normal residual of the dose, the slope is the mean derivative.
        base += process.effect * (cause + rng.standard_normal(size))

    def mean(arm, of_picked=False):
        outcomes = _mean(levels, base + process.effect * arm)
        return outcomes[is_picked].mean() if of_picked else outcomes.mean()

    return frame, chances, mean


def _strata(levels, frame):
    """On whichever of the treatment and the outcome are cheap and, under mixed allocation, on the first covariate."""
    ending = frame.get("event", frame["y"])
    case = 1 * (ending > ending.median()) if levels["outcome"] == "continuous" else ending
    arm = 1 * (frame["a"] > 0) if levels["treatment"] == "dose" else frame["a"]
    known = {"outcome": [arm], "treatment": [case], "confounders": [case, arm]}[levels["costly"]]
    if levels["allocation"] == "mixed":
        known = [1 * (frame["driver"] > 0), *known]
    stratum = frame.groupby(known).ngroup().rename("stratum")
    # Strong effects leave some cells nearly empty. A designer would merge those.
    merged = stratum.where(stratum.map(stratum.value_counts()) >= _FEWEST_IN_A_STRATUM, stratum.mode()[0])
    return merged.rank(method="dense").astype(int) - 1


def phase2(levels, frame, rng):
    """Who is measured, and the arguments that say how they were drawn."""
    if levels["phase2"] == "unplanned":
        cheap = frame["a"] if levels["costly"] == "outcome" else frame.get("event", frame["y"])
        return rng.random(N) < expit(-1.2 + 0.4 * frame["driver"] + 0.5 * cheap.clip(-2, 2)), {}
    stratum = _strata(levels, frame)
    sizes = np.bincount(stratum)
    # Mixed allocation lies halfway between equal and proportional.
    shares = np.full(len(sizes), sizes.mean()) if levels["allocation"] == "equal" else (sizes + sizes.mean()) / 2
    wanted = np.minimum(np.ceil(SAMPLED_SHARE[levels["allocation"]] * shares), sizes)
    if levels["phase2"] == "coin_tosses":
        q = (wanted / sizes)[stratum]
        return rng.random(N) < q, {"strata": stratum, "sampling_prob": pd.Series(q, name="q")}
    drawn = pd.Series(rng.random(N)).groupby(stratum).rank().to_numpy() <= wanted[stratum]
    if levels["phase2"] == "fixed_numbers":
        return drawn, {"strata": stratum}
    return drawn & (rng.random(N) < expit(1.2 + 0.6 * frame["driver"])), {"strata": stratum, "invited": drawn}


def _proxy(levels, frame, rng):
    """Of the costly variable, or of the last costly confounder. Among codes it is one too."""
    real = {"outcome": frame.get("event", frame["y"]), "treatment": frame["a"]}.get(levels["costly"])
    real = frame[f"x{_width(levels) - 1}"] if real is None else real
    proxy = (real + 0.6 * real.std() * rng.standard_normal(N)).rename("proxy")
    return 1 * (proxy > real.mean()) if levels["cheap"] == "codes" else proxy


def problem(levels, seed):
    rng = np.random.default_rng(seed)
    frame, chances, mean = _cohort(levels, rng)
    sampled, of_phase2 = phase2(levels, frame, rng)
    x, n_cheap = frame.filter(regex=r"^x\d"), _n_cheap(levels)
    cheap, treatment, settings, pair, in_full = x.iloc[:, :n_cheap], frame["a"], {}, {}, {}
    if levels["site"] != "none":
        site = frame["site"].map("site {}".format)
        cheap = cheap.join(pd.get_dummies(site, drop_first=True) if levels["site_coding"] == "dummies" else site)

    if chances is None:
        truth = (mean(1e-3) - mean(-1e-3)) / 2e-3
    else:
        labels = LABELS[levels["labels"]][: len(chances)]
        first, second = rng.permutation(len(labels))[:2]
        truth, pair = mean(second) - mean(first), {"T0": labels[first], "T1": labels[second]}
        stored = np.array(labels, dtype="float32" if levels["labels"] == "single_precision" else None)
        treatment = pd.Series(stored[treatment], name="a")
        settings["categories"] = labels if labels == [0, 1] else [labels[k] for k in rng.permutation(len(labels))]
    rule = frame["rule"] if levels["question"] == "policy" else None
    if rule is not None:
        untreated, treated = (labels.index(label) for label in settings["categories"])
        effect_among_picked = mean(treated, of_picked=True) - mean(untreated, of_picked=True)
        truth = _SHARE_PICKED * (effect_among_picked - _COST_OF_TREATING)
    if levels["treatment"] == "trial":
        in_full["propensity"] = {labels[k]: chances[k] for k in rng.permutation(len(labels))}

    in_full |= {"Y": frame["y"], "T": treatment}
    for role, table in (("phase1", cheap), ("phase2", x.iloc[:, n_cheap:])):
        in_full |= {role: table} if table.shape[1] else {}
    if levels["outcome"] == "censored":
        in_full["event"], settings["horizon"] = frame["event"], HORIZON
    if levels["phase1"] != "independent":
        in_full["clusters"] = frame["cluster"]
    if levels["phase1"] == "survey":
        in_full |= {"survey_strata": frame["cluster"] // 10, "survey_weight": frame["weight"]}
    if levels["subset"] != "none":
        in_full["subset"] = frame["member"]

    costly = {"outcome": ["Y", "event"], "treatment": ["T"], "confounders": ["phase2"]}[levels["costly"]]
    costly += ["subset"] * (levels["subset"] == "costly")
    columns = in_full | {role: in_full[role][sampled].reindex(frame.index) for role in costly if role in in_full}
    columns |= of_phase2 | {"sampled": np.asarray(sampled)}
    if levels["proxy"]:
        columns["auxiliary"] = _proxy(levels, frame, rng)
    return Problem(levels, columns, settings, pair, truth, treatment, in_full | {"sampling_prob": 1}, rule)


def learner(kind, is_classifier):
    if kind == "given":
        return LogisticRegression(C=10, solver="newton-cholesky") if is_classifier else LinearRegression()
    tree = DecisionTreeClassifier if is_classifier else DecisionTreeRegressor
    return tree(max_depth=3, min_samples_leaf=20) if kind == "stabilised" else "auto"


def _terms(formula, treatment, covariates):
    """A saturated formula crosses the treatment with the first two covariates. A threshold cuts the last one."""
    terms = [f"`{name}`" for name in covariates]
    n_x = sum(name.startswith("x") for name in covariates)
    if formula == "threshold":
        terms[terms.index(f"`x{n_x - 1}`")] = f"I(x{n_x - 1} > 0)"
    if formula == "saturated":
        treatment = " * ".join([treatment, *(f"x{j}" for j in range(min(n_x, 2)))])
    return [treatment, *terms]


def _regression(levels, columns, settings):
    outcome = levels["outcome"]
    frame = pd.concat([columns.pop(role, None) for role in ("Y", "T", "phase1", "phase2")], axis=1)
    if "propensity" in columns:
        frame["block"] = next(iter(columns.pop("propensity").values()))
    absorbs = levels["site_coding"] == "absorbed"
    covariates = frame.columns[2:].drop("site") if absorbs else frame.columns[2:]
    terms = _terms(levels["formula"], "C(a)" if "categories" in settings else "a", covariates)
    formula = f"y ~ {' + '.join(terms)}{' | site' if absorbs else ''}"
    settings = {name: value for name, value in settings.items() if name not in ("categories", "horizon")}
    if outcome == "censored":
        return twophase.TwoPhaseCox(formula, **settings).fit(frame, **columns)
    family = "binomial" if outcome == "binary" else "gaussian"
    return twophase.TwoPhaseGLM(formula, family, **settings).fit(frame, **columns)


def fitted(problem, seed, **changes):
    """The model that the levels name. ``changes`` are further settings."""
    levels, columns = problem.levels, dict(problem.columns)
    analysis, is_dose, is_unplanned = levels["analysis"], levels["treatment"] == "dose", levels["phase2"] == "unplanned"
    settings = problem.settings | {"enrichment": levels["enrichment"], "random_state": seed} | changes
    if is_unplanned and analysis != "doubleml":
        settings["model_sampling"] = "auto"
    if analysis == "regression":
        return _regression(levels, columns, settings)
    if analysis not in CROSS_FITTED:
        return twophase.ParametricTwoPhaseWATE(analysis, **settings).fit(**columns)
    classifies = levels["outcome"] == "binary" or (levels["outcome"] == "censored" and not is_dose)
    of_outcome, of_treatment = learner(levels["learner"], classifies), learner(levels["learner"], not is_dose)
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
    if problem.rule is not None:
        return model.policy_value(problem.rule, cost=_COST_OF_TREATING).loc["nobody"]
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
