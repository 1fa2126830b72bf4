"""Whether the working tree gives an earlier commit's results and warnings, on random combinations.

For a change that should move no number: python -m benchmarks pinned --commit HEAD
"""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import runner, versions
from benchmarks.processes import combinations as processes
from benchmarks.studies.combinations import drawn_problem
from doubleml_twophase import TwoPhaseWarning, design, diagnostics

TABLES = {}  # The manual shows nothing of this study.
RUNS = {"random combinations": 220, "random regressions": 80}
TOLERANCE = 1e-8
MOST_SHOWN = 20
SHARE_WITH_REPORT = 0.1  # Its figures take longer than the fit.
# Settings that the combinations leave at their defaults. Each problem gets one of its front's.
SETTINGS = {
    "standalone": [{}, {}, {"cv": 1}, {"cv": 3, "mc_iters": 2}],
    "doubleml": [{}, {}, {"n_folds": 1}, {"n_folds": 3, "n_rep": 2}],
    "regression": [{}],
}
PARAMETRIC_SETTINGS = [{}, {}, {"penalty": "ridge"}, {"penalty": "firth"}, {"jackknife_groups": 4}]
METHODS = [
    "wate_summary",
    "scores",
    "arm_means",
    "risk_ratio",
    "equality_test",
    "restricted_mean",
    "hazard_ratio",
    "sensitivity_bounds",
    "cov_params",
]
DIAGNOSTICS = ["strata", "standard_errors", "balance", "effective_sizes", "overlap", "learners", "influential_units"]
# Figures and the time of writing differ from run to run.
_UNSTABLE = re.compile(r"<svg.*?</svg>|data:image[^\"]*|\d{4}-\d\d-\d\d[ T][\d:]+", re.DOTALL)


def report_text(model):
    with tempfile.TemporaryDirectory() as folder:
        return _UNSTABLE.sub("", model.report(Path(folder) / "report.html").read_text(encoding="utf-8"))


def questions(model, problem, rng):
    """What is asked of a fit, by name. A question that does not apply is answered by its error."""
    groups = pd.Series(np.arange(processes.N) % 2, name="group")
    asked = {name: getattr(model, name) for name in METHODS if hasattr(model, name)}
    asked |= {name: lambda name=name: getattr(diagnostics, name)(model) for name in DIAGNOSTICS}
    asked["effect"] = lambda: processes.effect(model, problem)
    asked["printout"] = lambda: str(model)
    planned_for = model.params.index[1] if problem.levels["analysis"] == "regression" else "ATE"
    asked["plan"] = lambda: design.Plan.from_fit(model, planned_for).probabilities(600)
    asked["variance_split"] = lambda: design.variance_split(model)
    if hasattr(model, "gate"):
        asked["gate"] = lambda: model.gate(groups).summary
    if hasattr(model, "risk_curve"):
        asked["risk_curve"] = lambda: model.risk_curve([0.5, 1.0])
    if rng.random() < SHARE_WITH_REPORT:
        asked["report"] = lambda: report_text(model)
    return asked


def answered(question):
    """The result or None, and what was said: the warnings, and any refusal."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        try:
            result, refusal = question(), []
        except (ValueError, TypeError, NotImplementedError) as error:
            result, refusal = None, [f"{type(error).__name__}: {error}"]
    return result, [str(entry.message) for entry in raised if issubclass(entry.category, TwoPhaseWarning)] + refusal


def numbers_and_text(result):
    if not isinstance(result, pd.DataFrame | pd.Series | np.ndarray):
        return np.empty((0, 0)), str(result)
    table = pd.DataFrame(result)
    words = table.select_dtypes(exclude="number").to_numpy().tolist()
    return table.select_dtypes("number").to_numpy(float), str([list(table.index[:50]), list(table.columns), words[:50]])


def replicate(scenario, seed):
    rng = np.random.default_rng([seed, 3])
    problem = drawn_problem(scenario.factors["data"], seed)
    choices = SETTINGS.get(problem.levels["analysis"], PARAMETRIC_SETTINGS)
    settings = choices[rng.integers(len(choices))]
    model, said = answered(lambda: processes.fitted(problem, seed, **settings))
    answers = {"fit": (None, said)}
    if model is not None:
        answers |= {name: answered(question) for name, question in questions(model, problem, rng).items()}
    records = []
    for name, (result, said) in answers.items():
        numbers, text = numbers_and_text(result)
        records.append({"question": name, "numbers": numbers, "text": "\n".join([*said, text]), "seed": seed})
    return records


def relative_gap(numbers, earlier):
    """The largest difference, over the size of its column. That counts as 1 at least, so that rounding is no gap."""
    if numbers.shape != earlier.shape or (np.isfinite(numbers) != np.isfinite(earlier)).any():
        return np.inf
    numbers, earlier = (np.where(np.isfinite(values), values, 0) for values in (numbers, earlier))
    return float(np.max(np.abs(numbers - earlier) / np.abs(earlier).max(axis=0, initial=1), initial=0))


def first_difference(text, earlier):
    pairs = zip([*text.splitlines(), ""], [*earlier.splitlines(), ""], strict=False)
    return next((f"\n  now: {new[:300]}\n  was: {old[:300]}" for new, old in pairs if new != old), "")


def differences(answers, earlier):
    """A line for each answer that differs."""
    both = answers.merge(earlier, how="outer", on=["seed", "question"], suffixes=("", "_earlier"), indicator="side")
    lines = []
    for row in both.itertuples():
        if row.side != "both":
            lines.append(f"Seed {row.seed}, {row.question}: only one version answers")
            continue
        gap = relative_gap(row.numbers, row.numbers_earlier)
        if gap > TOLERANCE or row.text != row.text_earlier:
            lines.append(
                f"Seed {row.seed}, {row.question}: gap {gap:.1e}{first_difference(row.text, row.text_earlier)}"
            )
    return lines


def answers_of(options, package=runner.PACKAGE):
    planned = [runner.Scenario({"data": name}, runner.replications(options, count)) for name, count in RUNS.items()]
    return pd.concat([records for _, records, _ in runner.run("pinned", replicate, planned, options, 2, package)])


def main(argv):
    parser = runner.arguments(__doc__)
    versions.add_arguments(parser)
    options = parser.parse_args(argv)
    answers = answers_of(options) if options.commit or options.quick else None
    if versions.is_other_version(options):
        return
    if not options.commit:
        print("Nothing is compared, since no --commit was given.")
    for commit in options.commit:
        package = versions.fill_checkpoints("pinned", versions.unpacked(commit, options), argv)
        lines = differences(answers, answers_of(options, package))
        print(f"{len(lines)} of {len(answers)} answers differ from {commit}'s.", *lines[:MOST_SHOWN], sep="\n")
        if lines:
            raise SystemExit(1)
