import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families
from support import assert_calibrated, assert_same, numbers

from doubleml_twophase import ParametricTwoPhaseWATE, SeparationWarning, datasets
from doubleml_twophase._common import Stream, generator


@pytest.mark.parametrize("kind", ["iw", "dr"])
def test_weighting_equals_enrichment_under_srswor(kind):
    arguments = datasets.make_dgp1(3000, 600, scheme="srswor", random_state=0).fit_args
    assert_same(*(ParametricTwoPhaseWATE(start + kind).fit(**arguments) for start in "se"))


def test_formula_matches_statsmodels(study):
    sampled, formula = study.frame.query("sampled == 1"), "a ~ v1 * w + I(w ** 2) + C(v2)"
    pi = smf.glm(formula, sampled, family=families.Binomial(), freq_weights=1 / sampled["q"]).fit().predict(sampled)
    means = [
        np.average(sampled["y"], weights=(sampled["a"] == arm) / chance / sampled["q"])
        for arm, chance in enumerate([1 - pi, pi])
    ]
    assert ParametricTwoPhaseWATE("siw", propensity_terms=formula).fit(**study.fit_args).ate() == pytest.approx(
        means[1] - means[0]
    )


def test_double_robustness_and_its_absence_for_the_ato():
    rng, n = np.random.default_rng(0), 200_000
    x = rng.uniform(-2, 2, n)
    pi, effect = 1 / (1 + np.exp(0.5 - x)), x**2 + x
    a = rng.random(n) < pi
    q = np.where(a, 0.6, 0.3)
    truth = [np.average(effect, weights=h) for h in (None, pi, 1 - pi, pi * (1 - pi))]
    data = {"Y": x + a * effect + rng.standard_normal(n), "T": a, "phase2": {"x": x}}
    data |= {"sampled": rng.random(n) < q, "sampling_prob": q}

    def z_scores(propensity, outcome):
        table = ParametricTwoPhaseWATE(propensity_terms=propensity, outcome_terms=outcome).fit(**data).summary()
        return (table["estimate"] - truth).abs() / table["std_error"]

    assert z_scores("x", "1").max() < 3.5
    wrong_propensity = z_scores("1", "x + I(x ** 2)")
    assert wrong_propensity[["ATE", "ATT", "ATU"]].max() < 3.5 and wrong_propensity["ATO"] > 8
    assert z_scores("1", "1")["ATE"] > 8


@pytest.mark.parametrize("scheme", ["poisson", "srswor"])
@pytest.mark.parametrize("method", ["siw", "edr"])
def test_sandwich_is_calibrated(method, scheme):
    studies = [datasets.make_dgp1(6000, 1500, scheme=scheme, random_state=seed) for seed in range(150)]
    results = np.array([numbers(ParametricTwoPhaseWATE(method).fit(**study.fit_args)) for study in studies])
    assert_calibrated(results[:, :, 0] - list(studies[0].true_effects.values()), results[:, :, 1])


@pytest.mark.parametrize("scheme", ["poisson", "srswor"])
def test_jackknife_equals_refitting_without_each_group(scheme):
    study = datasets.make_dgp1(3000, 700, scheme=scheme, random_state=0)
    # Without probabilities, each refit works out m_k / n_k for itself.
    arguments = {
        name: values for name, values in study.fit_args.items() if (name, scheme) != ("sampling_prob", "srswor")
    }
    corrected = ParametricTwoPhaseWATE(jackknife_groups=5, random_state=0).fit(**arguments)
    groups = np.argmin(corrected._fit.sample.design.replicates(5, generator(0, Stream.JACKKNIFE)).kept, axis=0)
    assert np.ptp(np.bincount(groups[study.frame["sampled"] == 1])) <= 1
    refits = [
        ParametricTwoPhaseWATE().fit(**{name: values[groups != k] for name, values in arguments.items()}).ate()
        for k in range(5)
    ]
    assert corrected.ate() == pytest.approx(
        5 * ParametricTwoPhaseWATE().fit(**arguments).ate() - 4 * np.mean(refits), abs=1e-7
    )


@pytest.mark.parametrize("scheme", ["poisson", "srswor"])
@pytest.mark.parametrize("method", ["siw", "edr"])
def test_jackknife_variance_agrees_with_the_sandwich(method, scheme):
    arguments = datasets.make_dgp1(6000, 2000, scheme=scheme, random_state=0).fit_args
    jackknife = ParametricTwoPhaseWATE(
        method, jackknife_groups=200, variance="jackknife", bias_correction=False, random_state=0
    )
    ours, sandwich = (numbers(jackknife.fit(**arguments)), numbers(ParametricTwoPhaseWATE(method).fit(**arguments)))
    np.testing.assert_allclose(ours[:, 0], sandwich[:, 0])
    np.testing.assert_allclose(ours[:, 1], sandwich[:, 1], rtol=0.18)


def test_separation_is_named_and_penalties_cure_it(rhc):
    arguments = datasets.rhc_study(0.1, frame=rhc, random_state=0).fit_args
    with pytest.warns(SeparationWarning, match=r"'(trauma|ortho)'.*penalty='ridge'"):
        assert np.isfinite(numbers(ParametricTwoPhaseWATE().fit(**arguments))).all()
    for penalty in ("ridge", "firth"):
        with warnings.catch_warnings():
            warnings.simplefilter("error", SeparationWarning)
            assert abs(ParametricTwoPhaseWATE(penalty=penalty).fit(**arguments).wate("ATO") - 0.05) < 0.1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "aipw"}, "'siw', 'eiw', 'sdr', 'edr'"),
        ({"variance": "jackknife"}, "jackknife_groups"),
        ({"method": "sdr", "enrichment": "learned"}, "method='edr'"),
        ({"outcome_terms": ["age"]}, "outcome_terms uses 'age'"),
        ({"propensity_terms": "w + age"}, "could not be evaluated"),
        ({"jackknife_groups": 5000}, "fewer groups"),
    ],
)
def test_bad_settings(study, settings, message):
    with pytest.raises(ValueError, match=message):
        ParametricTwoPhaseWATE(**settings).fit(**study.fit_args)
