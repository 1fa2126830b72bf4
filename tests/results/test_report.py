"""The one-page report: complete, self-contained, and free of single units."""

import re
import sys
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pytest
import sklearn
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from support import LOGIT, assert_same, doubleml_model, logit_estimator, pairs

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets, diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
FITS = {
    "parametric": lambda study: ParametricTwoPhaseWATE().fit(**study.fit_args),
    "standalone": lambda study: logit_estimator(cv=2).fit(**study.fit_args),
    "doubleml": lambda study: doubleml_model(study, n_folds=2, score="entropy").fit(),
}
MARKUP = "<script>alert('Zürich')</script>"


@pytest.fixture
def study():
    return datasets.make_dgp1(1200, 400, random_state=1)


def written(model, folder, **options):
    return model.report(folder / "report.html", **options).read_text(encoding="utf-8")


def tags_of(html):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.feed(html)
    return set(tags)


@pytest.mark.parametrize("name", FITS)
def test_report_has_the_fits_figures_and_escapes_users_text(study, tmp_path, monkeypatch, name):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    frame = study.frame.assign(**{MARKUP: study.frame["q"] / 2, f"y{MARKUP}": study.frame["y"]})
    frame[f"v{MARKUP}"] = frame["v1"].map({0: "&", 1: MARKUP})
    roles = {
        "y_col": f"y{MARKUP}",
        "prob_col": MARKUP,
        "phase1_cols": [f"v{MARKUP}"],
        "strata_cols": ["a", "y", f"v{MARKUP}"],
    }
    model = FITS[name](datasets.Study(frame, study.roles | roles))
    html = written(model, tmp_path)
    assert (
        not tags_of(html) & {"script", "link", "img", "src", "href"} and "http" not in html and "svg" in tags_of(html)
    )
    text = unescape(html)
    assert f"v{MARKUP} = &" in text and sklearn.__version__ in text and ">nan<" not in text
    assert model.warnings and all(str(one) in text for one in model.warnings)
    expected = [
        model.wate(),
        model.wate_inference().stderr_mean,
        *model.wate_interval("ATO"),
        *diagnostics.learners(model)["loss"],
    ]
    assert all(f"{value:#.4g}" in text for value in expected)
    before, after = diagnostics.balance(model).loc["w", ["before", "after"]]
    assert f"<th>w</th><td>{before:z.2f}</td><td>{after:z.2f}</td>" in text
    assert "script" not in tags_of(written(model, tmp_path, title=MARKUP))


@pytest.mark.parametrize("random_state", [None, np.random.default_rng(0)])
def test_the_seed_shown_repeats_the_fit(study, tmp_path, random_state):
    for fit in (
        lambda seed: logit_estimator(cv=2, random_state=seed).fit(**study.fit_args),
        lambda seed: doubleml_model(study, n_folds=2, random_state=seed).fit(),
    ):
        model = fit(random_state)
        assert_same(fit(int(re.search(r"Seed</th><td>(\d+)", written(model, tmp_path))[1])), model, 0)


@pytest.mark.parametrize("parametric", [False, True])
def test_no_unit_can_be_read_from_it(study, tmp_path, parametric):
    frame = study.frame.set_axis([f"patient{j}" for j in range(1200)])
    lone = frame.index[frame["sampled"] == 1][0]
    frame = frame.assign(
        y=frame["y"] + frame["w"],
        town=np.where(frame.index == lone, "Tinyville", frame["v1"].map({0: "North", 1: "South"})),
    )
    frame.loc[[frame.index[frame["sampled"] == 0][0]], "town"] = "Tinyville"
    frame.loc[lone, ["y", "w"]] = 7.654321, 3.456789
    model = (
        ParametricTwoPhaseWATE()
        if parametric
        else TwoPhaseWATE(LOGIT, LinearRegression(), cv=pairs(np.arange(1200) % 2))
    )
    model.fit(
        frame["y"], frame["a"], phase1=frame["town"], phase2=frame["w"], sampled=frame["sampled"], strata=frame["town"]
    )
    assert "Tinyville" in str(model)
    text = unescape(written(model, tmp_path))
    assert "North" in text and "2 smaller strata" in text and "[withheld]" in text
    assert not [secret for secret in ("Tinyville", "patient", "7.65", "3.45", "array(") if secret in text]


def test_clear_errors(study, tmp_path):
    with pytest.raises(NotFittedError):
        TwoPhaseWATE().report(tmp_path / "report.html")
    for path in (tmp_path, tmp_path / "absent" / "report.html"):
        with pytest.raises(OSError, match="existing folder"):
            FITS["parametric"](study).report(path)
    assert not list(tmp_path.iterdir())
