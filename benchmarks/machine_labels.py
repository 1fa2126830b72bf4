"""Outcomes labelled by a machine, a tenth of them checked: side by side with ppi_py's PPI++, and with an oracle."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks import label_processes, runner, study_types
from benchmarks.cells import markdown, read, run_count, with_error
from doubleml_twophase import TwoPhaseWATE, design

KINDS = {"binary": True, "continuous": False}
TRIALS = {f"{kind}_{r}": (binary, r) for kind, binary in KINDS.items() for r in (0.3, 0.7, 0.95)}
SETTINGS = {
    "ppi": "ppi_py (PPI++)",
    "oracle": "The true functions",
    "proxy": "Ours",
    "covariates": "Ours, with covariates",
    "designed": "Ours, labels drawn by `design`",
}
PLAN = {
    "politeness": {("ppi", "proxy", "designed"): 600},
    **{name: {("ppi", "proxy", "covariates", *["designed"] * binary): 600} for name, (binary, _) in TRIALS.items()},
    **{f"confounded_{kind}": {("oracle", "proxy"): 400} for kind in KINDS},
}


def study_of(data, seed, path):
    if data == "politeness":
        return label_processes.politeness(seed, path)
    if data in TRIALS:
        return label_processes.trial(seed, *TRIALS[data])
    return label_processes.confounded(seed, KINDS[data.removeprefix("confounded_")])


def ppi(study):
    """The treatment's coefficient in a regression, with the power tuned for that coefficient."""
    from ppi_py import ppi_ols_ci

    frame = study.frame
    x, seen, proxy = np.column_stack([np.ones(len(frame)), frame["a"]]), frame["sampled"], frame["proxy"].to_numpy()
    limits = ppi_ols_ci(x[seen], frame["y"][seen].to_numpy(), proxy[seen], x[~seen], proxy[~seen], alpha=0.05, coord=1)
    lower, upper = (own[1] for own in limits)
    row = {"estimate": (lower + upper) / 2, "std_error": (upper - lower) / 3.92, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame(row, ["ATE"])


def ours(study, setting, seed):
    frame, arguments = study.frame, study.fit_args
    if setting == "covariates":
        arguments |= {"phase1": frame[["x"]], "propensity": 0.5}
    if setting == "designed":
        size = label_processes.FRACTION * len(frame)
        q = design.unit_probabilities(size, frame["a"], confidence=frame["confidence"])
        drawn = design.draw_poisson(q, random_state=seed)
        arguments |= {"Y": frame["full_y"].where(drawn["sampled"] == 1), "sampled": drawn["sampled"]}
        arguments |= {"sampling_prob": drawn["q"], "auxiliary": frame[["proxy", "confidence"]]}
    return TwoPhaseWATE(enrichment="learned", random_state=seed).fit(**arguments).summary(estimands="ATE")


def replicate(scenario, seed, path=None):
    study, records = study_of(scenario.factors["data"], seed, path), []
    for setting in scenario.variant.split():
        if setting != "ppi" or find_spec("ppi_py"):
            peer = {"ppi": ppi, "oracle": study_types.oracle}.get(setting)
            table = peer(study) if peer else ours(study, setting, seed)
            records += runner.records(setting, table, study.true_effects)
    return records


def compare(cells, setting, estimand):
    """The mean width and the RMSE over the peer's, in the same runs."""
    peer = next((cells[name, estimand] for name in ("ppi", "oracle") if (name, estimand) in cells), None)
    if peer is None or setting in ("ppi", "oracle"):
        return {}
    root, error = runner.root_ratio(cells[setting, estimand]["se"].to_numpy(), peer["se"].to_numpy())
    squares = (own["error"].to_numpy() ** 2 for own in (cells[setting, estimand], peer))
    return {"width_ratio": (root**2, 2 * root * error), "rmse_ratio": runner.root_ratio(*squares)}


def machine_labels():
    return markdown(
        [
            {
                "Data": row["data"].replace("_", ", ").capitalize(),
                "Analysis": SETTINGS[row["setting"]],
                "Runs": run_count(row),
                "Coverage (%)": with_error(row, "coverage", 1),
                "Width ratio": with_error(row, "width_ratio", 3),
                "RMSE ratio": with_error(row, "rmse_ratio", 2),
            }
            for row in read("machine_labels").to_dict("records")
        ]
    )


TABLES = {"machine_labels": machine_labels}


def main(argv=None):
    parser = runner.arguments(__doc__)
    parser.add_argument("--politeness", help="the path of politeness.csv, which is not shipped")
    options, chosen = runner.planned(parser, PLAN, argv)
    chosen = [one for one in chosen if one.factors["data"] != "politeness" or options.politeness]
    results = runner.run("machine_labels", partial(replicate, path=options.politeness), chosen, options)
    runner.save(runner.summarize(results, compare), options, "machine_labels")


if __name__ == "__main__":
    main()
