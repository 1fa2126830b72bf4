"""Regression tables: coverage, the gain of learned enrichment on the Wilms data, and widths beside ppi_py's PPI++."""

from functools import cache
from importlib.util import find_spec

import numpy as np

from benchmarks.harness import measures, peers, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes.labels import trial
from benchmarks.processes.regressions import cohort
from doubleml_twophase import TwoPhaseCox, TwoPhaseGLM, datasets

FAMILIES = ("gaussian", "binomial", "poisson", "cox")
# Whether the model is wrong, and the size of phase 2.
CASES = {"right": (False, 1000), "wrong": (True, 1000), "small": (False, 300)}
COHORT, POPULATION, HORIZON = 5000, 500_000, 1.0
ENRICHMENTS = ("strata", "learned")
WILMS_TERMS = {"unfavourable": "Histology", "stage[T.4]": "Stage 4", "age": "Age"}


def results(family, frame, enrichment="strata", **design):
    model, more = TwoPhaseCox("y ~ x + z + b"), {"event": "event"}
    if family != "cox":
        model, more = TwoPhaseGLM("y ~ x + z + b", family), {}
    model.set_params(enrichment=enrichment).fit(frame, **more, **design)
    margins = model.margins({"z": [-1, 0, 1]}, horizon=HORIZON if more else None, joint=True)
    single = model.margins({"z": [-1, 0, 1]}, horizon=HORIZON if more else None)
    return model.summary().loc[["x", "z", "b"]], single, margins


@cache
def truth(family, is_wrong):
    """What the same regression gives in a fully measured population."""
    frame = cohort(np.random.default_rng(0), family, is_wrong, POPULATION)
    return [table["estimate"] for table in results(family, frame, sampling_prob=1)]


def coverage(scenario, seed):
    rng, family, (is_wrong, m) = (
        np.random.default_rng(seed),
        scenario.factors["family"],
        CASES[scenario.factors["case"]],
    )
    frame, records = cohort(rng, family, is_wrong, COHORT), []
    frame["high"] = frame["proxy"] > 0
    frame["sampled"] = frame.assign(u=rng.random(COHORT)).groupby(["case", "high"])["u"].rank() <= m / 4
    frame.loc[~frame["sampled"], ["z", "b"]] = np.nan
    for enrichment in ENRICHMENTS:
        proxy = {"auxiliary": "proxy"} if enrichment == "learned" else {}
        tables = results(family, frame, enrichment, sampled="sampled", strata=["case", "high"], **proxy)
        for kind, table, true in zip(("coefficients", "margins", "band"), tables, truth(family, is_wrong), strict=True):
            covered = (table["ci_lower"] <= true) & (true <= table["ci_upper"])
            middle = table.iloc[1]
            record = {
                "estimate": middle["estimate"],
                "se": middle["std_error"],
                "error": middle["estimate"] - true.iloc[1],
                "width": middle["ci_upper"] - middle["ci_lower"],
            }
            record["covered"] = float(covered.all() if kind == "band" else covered.mean())
            records.append(record | {"setting": enrichment, "estimand": kind})
    return records


@cache
def _wilms(family):
    """The cohort, the model, the arguments of its fit, and the whole cohort's coefficients."""
    whole, terms = datasets.load_wilms(), "unfavourable + stage + age"
    model, more = TwoPhaseCox(f"days ~ {terms}"), {"event": "relapse"}
    if family != "cox":
        model, more = TwoPhaseGLM(f"relapse ~ {terms}", family), {}
    return whole, model, more, model.set_params(enrichment="strata").fit(whole, sampling_prob=1, **more).params


def wilms(scenario, seed):
    """A new subcohort of the real one's size, with every child who relapsed."""
    (whole, model, more, true), records = _wilms(scenario.factors["family"]), []
    sampled = np.random.default_rng(seed).permutation(whole["subcohort"].to_numpy()) | whole["relapse"]
    frame = whole.assign(unfavourable=whole["unfavourable"].where(sampled == 1), sampled=sampled)
    for enrichment in ENRICHMENTS:
        model.set_params(enrichment=enrichment).fit(frame, strata=["relapse", "local_unfavourable"], **more)
        records += measures.records(enrichment, model.summary().loc[list(WILMS_TERMS)], true)
    return records


def labels(scenario, seed):
    """The coefficients of the treatment and of x, with a tenth of a machine's labels checked."""
    family, correlation = scenario.factors["family"], scenario.factors["correlation"]
    frame, true = trial(seed, family == "binomial", correlation).frame, {"a": 0.5, "x": 1.0}
    true = {"a": 0.6, "x": 1.2} if family == "binomial" else true
    model = TwoPhaseGLM("y ~ a + x", family, enrichment="learned").fit(frame, sampling_prob="q", auxiliary="proxy")
    records = measures.records("learned", model.summary().iloc[1:], true)
    if find_spec("ppi_py"):
        for name in true:
            records += measures.records("ppi", peers.ppi(frame, list(true), name, family == "binomial"), true)
    return records


def compare(cells, setting, estimand):
    peer = next((cells[name, estimand] for name in ("ppi", "strata") if (name, estimand) in cells), None)
    if setting != "learned" or peer is None:
        return {}
    pairs = {"width_ratio": "se", "rmse_ratio": "error"}
    return {
        name: measures.root_ratio(*(own[column].to_numpy() ** 2 for own in (cells[setting, estimand], peer)))
        for name, column in pairs.items()
    }


def coverage_table():
    """The lowest and highest over the four families. The width is that of the costly marker's coefficient."""
    results, rows = read("regressions_coverage"), []
    for (case, setting), own in results.groupby(["case", "setting"], sort=False):
        rows.append({"Case": case.capitalize(), "Enrichment": setting})
        for kind, coverage in own.groupby("estimand", sort=False)["coverage"]:
            rows[-1][kind.capitalize()] = f"{coverage.min():.1f} to {coverage.max():.1f}"
        widths = own.loc[own["estimand"] == "coefficients", "width_over_needed"]
        rows[-1]["Width / needed"] = f"{widths.min():.2f} to {widths.max():.2f}"
    return markdown(rows)


def wilms_table():
    return markdown(
        [
            {"Model": family.capitalize(), "Enrichment": setting}
            | {WILMS_TERMS[row["estimand"]]: with_error(row, "rmse") for row in own.to_dict("records")}
            for (family, setting), own in read("regressions_wilms").groupby(["family", "setting"], sort=False)
        ]
    )


def labels_table():
    """For the treatment's coefficient."""
    return markdown(
        [
            {"Model": row["family"].capitalize(), "Proxy's correlation": row["correlation"]}
            | {"Coverage (%)": with_error(row, "coverage", 1), "Width over PPI++'s": with_error(row, "width_ratio", 3)}
            for row in read("regressions_labels").query("setting == 'learned' and estimand == 'a'").to_dict("records")
        ]
    )


TABLES = {"regression_coverage": coverage_table, "regression_wilms": wilms_table, "regression_labels": labels_table}
STUDIES = {
    "wilms": (wilms, 1000, [{"family": family} for family in ("binomial", "cox")]),
    "labels": (labels, 400, [{"family": one, "correlation": r} for one in FAMILIES[:2] for r in (0.6, 0.9)]),
    "coverage": (coverage, 400, [{"family": family, "case": case} for family in FAMILIES for case in CASES]),
}


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument("--data", nargs="+", choices=STUDIES, default=list(STUDIES), help="run these studies only")
    options = parser.parse_args(argv)
    for name in options.data:
        replicate, count, factors = STUDIES[name]
        planned = [
            runner.Scenario(own, runner.replications(options, count), name)
            for own in factors[: 1 if options.quick else None]
        ]
        found = runner.run("regressions", replicate, planned, options)
        runner.save(measures.summarize(found, compare), options, f"regressions_{name}")
