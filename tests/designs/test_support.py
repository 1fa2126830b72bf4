"""Every number has the variance and degrees of freedom that its independent units justify, or a warning."""

import numpy as np
import pandas as pd
import pytest
from doubleml import concat
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from support import LOGIT, assert_calibrated

from benchmarks.processes.study_designs import whole_clusters
from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhaseWATE, ParametricTwoPhaseWATE, SamplingWarning


def clustered(clusters=60, size=60, seed=0):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    x = rng.normal(size=len(cluster))
    a = rng.binomial(1, expit(0.5 * x))
    y = x + a * (1 + rng.normal(0, 0.7, clusters)[cluster]) + rng.normal(size=len(x))
    return {"Y": y, "T": a, "phase1": x, "sampling_prob": 1, "clusters": cluster}


def degrees_of_freedom(low, high, se):
    return min(range(1, 200), key=lambda dof: abs(stats.t.ppf(0.975, dof) - (high - low) / 2 / se))


@pytest.mark.parametrize(("drawn", "dof"), [(1, 29), (2, 30), (3, 60)])
@pytest.mark.parametrize("survey_strata", [False, True])
def test_few_whole_clusters_in_each_stratum(drawn, dof, survey_strata):
    studies = (whole_clusters(seed, drawn, survey_strata, size=8) for seed in range(60))
    found = [ParametricTwoPhaseWATE().fit(**study.fit_args).ate_inference() for study in studies]
    assert_calibrated([one.mean_point - 1 for one in found], [one.stderr_mean for one in found])
    assert degrees_of_freedom(*found[0].conf_int_mean(), found[0].stderr_mean) == dof


def test_a_subpopulation_has_its_own_degrees_of_freedom():
    data = clustered() | {"sampling_prob": None}
    with pytest.warns(SamplingWarning, match="few clusters: 14 .* 7 degrees"):
        model = ParametricTwoPhaseWATE().fit(
            **data, survey_strata=data["clusters"] // 2, survey_weight=1.0 * (data["clusters"] < 14)
        )
    assert degrees_of_freedom(*model.ate_interval(), model.ate_inference().stderr_mean) == 7


def test_groups_have_their_own_degrees_of_freedom():
    data = clustered()
    model, group = ParametricTwoPhaseWATE().fit(**data), np.digitize(data["clusters"], [1, 4])
    with pytest.warns(SamplingWarning, match="'Group_0', 'Group_1' rests on fewer than 10 clusters"):
        result = model.gate(group)
    table = result.summary.to_numpy()
    assert table[0, 3:].tolist() == [1, -np.inf, np.inf]
    assert [degrees_of_freedom(*row[4:], row[1]) for row in table[1:]] == [2, 55]
    np.testing.assert_allclose(result.effect_interval(np.eye(3)[1:]), table[1:, 4:].T)
    joint = result.confint(joint=True).to_numpy()
    assert np.all(joint[1:, 2] > table[1:, 5])


def test_a_coefficient_that_one_cluster_decides_is_warned_of():
    data = clustered()
    model = ParametricTwoPhaseWATE().fit(**data)
    assert not model.cate(pd.DataFrame({"one": 1.0, "x": data["phase1"]})).warnings
    with pytest.warns(SamplingWarning, match="^'site' rests on fewer than 10 clusters"):
        model.cate(pd.DataFrame({"one": 1.0, "site": 1.0 * (data["clusters"] == 3)}))


def test_a_small_arm_is_warned_of():
    rng = np.random.default_rng(0)
    with pytest.warns(SamplingWarning, match="fewer than 30 treated units"):
        ParametricTwoPhaseWATE().fit(
            rng.normal(size=2000), np.arange(2000) < 16, phase1=rng.random(2000), sampling_prob=1
        )


@pytest.mark.filterwarnings("ignore:There are few clusters")
def test_framework_arithmetic_keeps_students_t():
    data = clustered(8)
    backend = DoubleMLTwoPhaseData.from_arrays(data.pop("Y"), data.pop("T"), **data)
    model = DoubleMLTwoPhaseWATE(backend, LinearRegression(), LOGIT, 2, check_learners=False, random_state=0).fit()
    own, limits = model.framework, model.confint().to_numpy()
    for same in (own * 1, 1 * own, own + own - own, -1 * (own * -1)):
        np.testing.assert_allclose(same.confint(), limits)
    np.testing.assert_allclose((own * -1).confint(), -limits[:, ::-1])
    np.testing.assert_allclose((own * 1).bootstrap(n_rep_boot=20_000).confint(joint=True), limits, rtol=0.03)
    with pytest.warns(SamplingWarning, match="concat forgets"):
        concat([own, own])
