"""The time of a regression with ten terms, beside R's survey if Rscript is there; and the cost of large tables.

Run it on an idle machine.
"""

import shutil
import subprocess
import tempfile
import time
import timeit
import tracemalloc
from contextlib import suppress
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


def in_five_rows(frame):
    """Each person's follow-up in five equal intervals, over which a costly and a cheap column drift."""
    rows = frame.loc[frame.index.repeat(5)].rename_axis("person").reset_index()
    period = np.tile(np.arange(5), len(frame))
    drift = 0.1 * np.random.default_rng(1).standard_normal((2, len(rows)))
    times = {"entry": rows["y"] * period / 5, "y": rows["y"] * (period + 1) / 5, "event": rows["event"] * (period == 4)}
    return rows.assign(case=rows["event"], x0=rows["x0"] + drift[0], x9=rows["x9"] + drift[1], **times)


def several_rows(n, with_peer):
    frame = in_five_rows(cohort(n))
    (peer,) = seconds_in_r(frame, "several_rows_speed.R", 1) if with_peer else [np.nan]
    row = {"model": "cox, five rows a person", "n": n, "m": frame["sampled"].sum() // 5, "R's survey": peer}
    for enrichment in ("strata", "learned"):
        model = TwoPhaseCox(f"y ~ {TERMS}", enrichment=enrichment)
        fit = partial(model.fit, frame, event="event", entry="entry", id="person", sampled="sampled", strata="case")
        row[enrichment] = min(timeit.repeat(fit, number=1, repeat=3 if with_peer else 1))
    return row


def seconds_in_r(frame, script="regression_speed.R", n_models=2):
    if not shutil.which("Rscript"):
        return [np.nan] * n_models
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "cohort.csv", index=False)
        printed = subprocess.run(
            ["Rscript", Path(__file__).with_name(script), path], capture_output=True, check=True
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


def sites(n, m, n_sites=2):
    """A costly w among n units, and the arguments of a fit."""
    rng = np.random.default_rng(0)
    x, w, noise = rng.normal(size=(3, n))
    site = pd.Categorical(rng.integers(n_sites, size=n))
    frame = pd.DataFrame({"y": x + w + noise, "x": x, "w": np.where(rng.random(n) < m / n, w, np.nan), "site": site})
    return {"data": frame, "sampling_prob": m / n}


def cost(work, call):
    """Tracing the memory slows a call, so the seconds are an upper bound."""
    tracemalloc.start()
    started = time.process_time()
    call()
    row = {
        "work": work,
        "seconds": time.process_time() - started,
        "gigabytes": tracemalloc.get_traced_memory()[1] / 1e9,
    }
    tracemalloc.stop()
    return row


def large_tables(scale):
    def curve(model, n_points):
        return partial(model.margins, {"x": np.linspace(-2, 2, n_points // scale)})

    def refusal(arguments):
        with suppress(ValueError):
            TwoPhaseGLM("y ~ x + C(w)").fit(**arguments)
            raise AssertionError("A measurement was read as levels.")

    learned = TwoPhaseGLM("y ~ x + w", enrichment="learned").fit(**sites(1_000_000 // scale, 2000))
    small = TwoPhaseGLM("y ~ x + w").fit(**sites(2000, 300))
    with_sites = TwoPhaseGLM("y ~ x + w + site", enrichment="learned")
    works = {
        "100 learned margins, n=1,000,000": curve(learned, 100),
        "400 learned margins, n=1,000,000": curve(learned, 400),
        "500 margins, n=2,000": curve(small, 500),
        "2,000 margins, n=2,000": curve(small, 2000),
        "A learned table with 300 levels, n=300,000": partial(
            with_sites.fit, **sites(300_000 // scale, 6000, 300 // scale)
        ),
        "Refusing `C(w)` of 8,000 measurements": partial(refusal, sites(40_000, 8000)),
    }
    return pd.DataFrame([cost(work, call) for work, call in works.items()])


def costs_table():
    return markdown(
        [
            {"Work": row["work"], "Seconds": f"{row['seconds']:.1f}", "Peak (GB)": f"{row['gigabytes']:.2f}"}
            for row in read("regression_costs").to_dict("records")
        ]
    )


TABLES = {"regression_speed": table, "regression_costs": costs_table}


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
    rows.append(several_rows(5_000 if options.quick else 100_000, with_peer=not options.quick))
    runner.save(pd.DataFrame(rows), options, "regression_speed")
    runner.save(large_tables(25 if options.quick else 1), options, "regression_costs")
