"""The Monte Carlo runner, and the shortcut that the first study takes."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import comparison, measures, runner
from benchmarks.studies import parametric_study
from doubleml_twophase import ParametricTwoPhaseWATE, datasets


def normal(scenario, seed):
    if scenario.factors["fails"] and seed % 4 == 0:
        raise ValueError("no convergence")
    error = np.random.default_rng(seed).normal(1, 2)
    return [
        {
            "setting": "s",
            "estimand": "e",
            "estimate": error,
            "se": 2.0,
            "error": error,
            "covered": abs(error - 1) < 3.92,
        }
    ]


def summary(folder, count, fails=False, jobs=1, replicate=normal):
    options = runner.arguments("").parse_args(["--jobs", str(jobs), "--checkpoints", str(folder)])
    return measures.summarize(runner.run("toy", replicate, [runner.Scenario({"fails": fails}, count)], options))


def test_measures_and_their_errors_match_closed_forms(tmp_path):
    row = summary(tmp_path, 2500).iloc[0]
    for name, value, error in (
        ("bias", 1, 0.04),
        ("emp_se", 2, 0.0283),
        ("rmse", 5**0.5, 0.031),
        ("coverage", 95, 0.436),
    ):
        assert row[name] == pytest.approx(value, abs=3.5 * error) and row[f"{name}_mcse"] == pytest.approx(
            error, rel=0.15
        )


def test_resumed_run_equals_a_whole_one(tmp_path):
    calls = []

    def killed(scenario, seed):
        calls.append(seed)
        if len(calls) == 60:
            raise KeyboardInterrupt
        return normal(scenario, seed)

    with pytest.raises(KeyboardInterrupt):
        summary(tmp_path / "resumed", 100, replicate=killed)
    pd.testing.assert_frame_equal(
        summary(tmp_path / "resumed", 100, replicate=killed), summary(tmp_path / "whole", 100)
    )
    assert len(calls) == 60 + 50


def test_checkpoints_count_only_while_the_code_is_the_same(tmp_path):
    options = runner.arguments("").parse_args(["--jobs", "1", "--checkpoints", str(tmp_path)])
    source, calls, totals = tmp_path / "model.py", [], []

    def counted(scenario, seed):
        calls.append(seed)
        return normal(scenario, seed)

    for text in ('"""Old words."""\nx = 1', '"""New words."""\nx = (1)  # And a comment.', '"""Old words."""\nx = 2'):
        source.write_text(text)
        list(runner.run("toy", counted, [runner.Scenario({"fails": False}, 3)], options, package=source))
        totals.append(len(calls))
    assert totals == [3, 3, 6]


def test_a_comparison_pairs_its_runs_and_keeps_the_rows_that_it_does_not_rerun(tmp_path):
    def scaled(factor):
        return lambda error, _: measures.records("", measures.normal_table("ATE", factor * error, factor), {"ATE": 0})

    analyses = {"plain": scaled(1), "doubled": scaled(2), "tripled": scaled(3)}
    case = comparison.Case(lambda seed: np.random.default_rng(seed).normal(), analyses, reference="plain")
    for name in ("doubled", "tripled"):
        flags = ["--analyses", name, "--jobs", "1", "--checkpoints", str(tmp_path), "--output", str(tmp_path)]
        comparison.Comparison("toy", {"normal": case}).run(comparison.arguments("").parse_args(flags))
    table = pd.read_csv(tmp_path / "toy.csv", index_col="setting")
    assert table["rmse_ratio"].dropna().to_dict() == table["width_ratio"].dropna().to_dict()
    assert table["rmse_ratio"].dropna().to_dict() == {"doubled": 2, "tripled": 3}
    assert table["replications"].tolist() == [comparison.RUNS] * 3


def test_failures_are_counted_and_shown(tmp_path, capsys):
    row = summary(tmp_path, 100, fails=True).iloc[0]
    assert row["failed"] > 0 and row["failed"] + row["replications"] == 100
    assert "no convergence" in capsys.readouterr().out


@pytest.mark.parametrize("scheme", ["poisson", "srswor"])
def test_first_study_computes_what_the_estimator_does(scheme):
    scenario = runner.Scenario({"m": 200, "n": 2000, "scheme": scheme, "outcome_dependent": True, "v": "v3"}, 1)
    records = pd.DataFrame(parametric_study.replicate(scenario, 7))
    arguments = datasets.make_dgp1(2000, 200, phase1="v3", scheme=scheme, random_state=7).fit_args
    for setting, found in records.groupby("setting"):
        groups = 20 if setting.endswith("jackknife") else None
        table = ParametricTwoPhaseWATE(setting[:3], jackknife_groups=groups, random_state=7).fit(**arguments).summary()
        np.testing.assert_allclose(found[["estimate", "se"]], table[["estimate", "std_error"]], atol=1e-6)
