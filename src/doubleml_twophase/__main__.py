"""Draw a phase-2 sample of the RHC study, and print its effects beside the full cohort's."""

import argparse

import pandas as pd

from . import TwoPhaseWATE, datasets


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m doubleml_twophase", description=__doc__)
    parser.add_argument("--fraction", type=float, default=0.25, help="share of patients in phase 2 (default: 0.25)")
    parser.add_argument("--seed", type=int, default=0, help="seeds the draw and the folds (default: 0)")
    parser.add_argument("--path", help="a copy of rhc.csv, if the data are neither installed nor downloadable")
    return parser


def _effect_tables(frame: pd.DataFrame, fraction: float, seed: int) -> dict[str, pd.DataFrame]:
    """The effects in a phase-2 sample and in the full cohort, each under its heading."""
    subsample = datasets.rhc_study(fraction, frame=frame, random_state=seed)
    full_cohort = datasets.rhc_study(1, frame=frame)
    n_sampled = subsample.frame["sampled"].sum()
    studies = {f"phase 2 ({n_sampled:,})": subsample, f"full cohort ({len(frame):,})": full_cohort}
    estimator = TwoPhaseWATE(enrichment="learned", random_state=seed)
    tables = {}
    for heading, study in studies.items():
        summary = estimator.fit(**study.fit_args).summary()
        tables[heading] = summary.drop(columns=["z", "p_value"])
    return tables


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        frame = datasets.load_rhc(options.path)
        tables = _effect_tables(frame, options.fraction, options.seed)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print("Effect of right heart catheterisation on the risk of death within 30 days\n")
    print(pd.concat(tables, axis=1).to_string(float_format="{:.3f}".format))
    print(f"\n{frame.attrs['credit']}")


if __name__ == "__main__":
    main()
