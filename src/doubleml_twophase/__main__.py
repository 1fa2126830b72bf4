"""Draw a phase-2 sample of the RHC study, and print its effects beside the full cohort's."""

import argparse

import pandas as pd

from . import TwoPhaseWATE, datasets


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m doubleml_twophase", description=__doc__)
    parser.add_argument("--fraction", type=float, default=0.25, help="share of patients in phase 2 (default: 0.25)")
    parser.add_argument("--seed", type=int, default=0, help="seeds the draw and the folds (default: 0)")
    parser.add_argument("--path", help="a copy of rhc.csv, if the data are neither installed nor downloadable")
    options = parser.parse_args(argv)
    try:
        frame = datasets.load_rhc(options.path)
        study = datasets.rhc_study(options.fraction, frame=frame, random_state=options.seed)
        studies = {f"phase 2 ({study.frame['sampled'].sum():,})": study}
        studies[f"full cohort ({len(frame):,})"] = datasets.rhc_study(1, frame=frame)
        estimator = TwoPhaseWATE(enrichment="learned", random_state=options.seed)
        tables = {
            name: estimator.fit(**one.fit_args).summary().drop(columns=["z", "p_value"])
            for name, one in studies.items()
        }
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print("Effect of right heart catheterisation on the risk of death within 30 days\n")
    print(pd.concat(tables, axis=1).to_string(float_format="{:.3f}".format))
    print(f"\n{frame.attrs['credit']}")


if __name__ == "__main__":
    main()
