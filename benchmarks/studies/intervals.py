"""Whether the default's intervals are as wide as they should be, by their interval score.

It shares its fits, and their checkpoints, with the paired study.
"""

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.studies import paired

NOISE_RUNS = 8
NAMES = {"all": "All", "pairs": "Pairs", "deep": "Triples", "paper, 200 measured": "The paper's, 200 measured"}
NAMES |= {paired.PAPER: "The paper's, eight cheap", "strong effect": "A strong effect", "sparse": "Sparse"}


def with_relative_scores(fits):
    """Each fit's interval score over the ideal's, which knows the RMSE of its family in sampling standard errors."""
    squared_errors = (fits["error"] / fits["sampling_se"]) ** 2
    rmse = np.sqrt(squared_errors.groupby([fits["family"], fits["setting"]]).transform("mean"))
    return fits.assign(score=fits["interval_score"] / fits["sampling_se"] / (measures.IDEAL_SCORE * rmse))


def rates_of(fits):
    moves = ((fits["estimate"] - fits["with_noise"]) / fits["se"]).dropna().to_numpy()
    rates = {
        "score": measures.mean_and_error(fits["score"]),
        "coverage": measures.mean_and_error(100 * fits["covered"]),
        "width_over_needed": measures.width_over_needed(fits),
        "warned": measures.mean_and_error(100 * fits["warned"]),
        "noise_sd": measures.root_ratio(moves**2, np.ones(len(moves))),
    }
    largest = (fits["se"] / fits["sampling_se"]).max()
    return {"replications": len(fits), "largest_widening": largest} | measures.with_errors(rates)


def table():
    """All problems, some families, and the family with the highest score."""
    results, rows = read("intervals"), []
    for setting, of_setting in results.groupby("setting", sort=False):
        of_setting = of_setting.set_index("family")
        highest = of_setting["score"].idxmax()
        for family, name in (NAMES | {highest: f"{NAMES.get(highest, highest.capitalize())} (highest)"}).items():
            row = of_setting.loc[family]
            rows.append({"Enrichment": setting, "Problems": name.replace("_", " "), "Runs": row["replications"]})
            rows[-1] |= {"Score": with_error(row, "score", 2), "Coverage (%)": with_error(row, "coverage", 1)}
            rows[-1] |= {"Width / needed": with_error(row, "width_over_needed", 2)}
            rows[-1] |= {"Warned (%)": with_error(row, "warned", 1), "Noise column": with_error(row, "noise_sd", 2)}
    return markdown(rows)


TABLES = {"intervals": table}


def main(argv):
    options = runner.arguments(__doc__).parse_args(argv)
    families = [*NAMES][1:3] if options.quick else paired.RUNS
    noisy = paired.fits_of(options, dict.fromkeys(families, NOISE_RUNS), "noise").set_index(paired.KEYS)["estimate"]
    fits = paired.fits_of(options, {family: paired.RUNS[family] for family in families})
    fits = with_relative_scores(fits.join(noisy.rename("with_noise"), on=paired.KEYS).reset_index(drop=True))
    # Every family has the same say in the total.
    groups = [("all", fits[fits["replication"] < paired.RUNS["linear"]]), *fits.groupby("family", sort=False)]
    rows = [
        {"family": family, "setting": setting} | rates_of(same_setting)
        for family, group in groups
        for setting, same_setting in group.groupby("setting", sort=False)
    ]
    runner.save(pd.DataFrame(rows), options, "intervals")
