"""The time of a regression with ten terms, beside R's survey if Rscript is there. Run it on an idle machine."""

import shutil
import subprocess
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import runner
from benchmarks.harness.cells import markdown, read
from doubleml_twophase import TwoPhaseCox, TwoPhaseGLM

TERMS = " + ".join(f"x{j}" for j in range(10))
MODELS = {
    "logistic": (TwoPhaseGLM(f"event ~ {TERMS}", "binomial"), {}),
    "cox": (TwoPhaseCox(f"y ~ {TERMS}"), {"event": "event"}),
}


def cohort(n):
    """A case-cohort sample of about 5%, with three costly columns."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("x")
    onset, loss = rng.exponential(np.exp(4 - 0.2 * frame.sum(axis=1))), rng.uniform(0.5, 1.5, n)
    frame = frame.assign(y=np.minimum(onset, loss), event=1 * (onset <= loss))
    frame["sampled"] = frame["event"] | (rng.random(n) < 0.03)
    frame.loc[frame["sampled"] == 0, ["x0", "x1", "x2"]] = np.nan
    return frame


def seconds_in_r(frame):
    if not shutil.which("Rscript"):
        return [np.nan] * len(MODELS)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "cohort.csv", index=False)
        printed = subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), path], capture_output=True, check=True
        ).stdout
    return list(map(float, printed.split()))


def table():
    return markdown(
        [
            {"Model": row["model"].capitalize(), "n": f"{row['n']:,}", "m": f"{row['m']:,}"}
            | {name: f"{row[name]:.2f}".replace("nan", "") for name in ("R's survey", "strata", "learned")}
            for row in read("regression_speed").to_dict("records")
        ]
    )


TABLES = {"regression_speed": table}


def main(argv):
    options, rows = runner.arguments(__doc__).parse_args(argv), []
    for n in (10_000,) if options.quick else (100_000, 1_000_000):
        frame = cohort(n)
        peers = seconds_in_r(frame) if n == 100_000 else [np.nan] * len(MODELS)
        for (name, (model, more)), peer in zip(MODELS.items(), peers, strict=True):
            rows.append({"model": name, "n": n, "m": frame["sampled"].sum(), "R's survey": peer})
            for enrichment in ("strata", "learned"):
                fit = partial(model.set_params(enrichment=enrichment).fit, frame, strata="event", **more)
                rows[-1][enrichment] = min(timeit.repeat(fit, number=1, repeat=3 if n <= 100_000 else 1))
    runner.save(pd.DataFrame(rows), options, "regression_speed")
