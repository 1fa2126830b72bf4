"""Write the simulated CSV files that the manual's examples read to a folder."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def _patients(rng, n=6_000):
    """Older, heavier patients and smokers get the drug more often and die more often. The drug lowers the risk."""
    frame = pd.DataFrame({"age": rng.normal(62, 9, n).round().astype(int), "sex": rng.choice(["F", "M"], n)})
    frame["bmi"], frame["smoker"] = rng.normal(27, 4, n).round(1), (rng.random(n) < 0.3).astype(int)
    frailty = 0.04 * (frame["age"] - 62) + 0.1 * (frame["bmi"] - 27) + 0.8 * frame["smoker"]
    frame["drug"] = (rng.random(n) < expit(frailty - 1)).astype(int)
    index = frailty - 0.6 * frame["drug"] + 0.2 * (frame["sex"] == "M")
    frame["died"] = (rng.random(n) < expit(index - 1.8)).astype(int)
    return frame, index


def _blanked(frame, measured):
    return frame.assign(
        measured=measured.astype(int), **{name: frame[name].where(measured) for name in ("bmi", "smoker")}
    )


def _fixed_numbers(frame, strata, count, rng):
    return pd.Series(rng.random(len(frame))).groupby([frame[name] for name in strata]).rank() <= count


def files():
    rng = np.random.default_rng(0)
    frame, index = _patients(rng)
    n, drawn = len(frame), _fixed_numbers(frame, ["drug", "died"], 250, rng)
    found = {"cohort": _blanked(frame, drawn)}

    q = np.where(frame["died"] == 1, 0.5, 0.15)
    found["coin_toss"] = _blanked(frame.assign(q=q), pd.Series(rng.random(n) < q))
    happened = rng.random(n) < expit(-1.2 + 0.04 * (frame["age"] - 62) + 0.5 * frame["drug"] + 0.5 * frame["died"])
    found["records"] = _blanked(frame, happened)
    found["invited"] = _blanked(frame.assign(invited=drawn * 1), drawn & (rng.random(n) < expit(4 - frame["age"] / 20)))
    found["gaps"] = found["cohort"].assign(bmi=found["cohort"]["bmi"].mask(rng.random(n) < 0.1))

    survey = frame.assign(region=frame.index // 200 + 1, clinic=frame.index // 100 % 2 + 1)
    survey["weight"] = np.where(frame["age"] >= 65, 400, 900)
    found["survey"] = _blanked(survey, drawn)
    final = survey["weight"] / drawn.groupby([frame["drug"], frame["died"]]).transform("mean")
    found["public_use"] = survey.assign(weight=final.round())[drawn]

    onset = rng.exponential(1 / (0.025 * np.exp(index)))
    leaves = np.minimum(rng.exponential(1 / (0.04 * np.exp(0.5 * frame["smoker"]))), 8)
    followed = frame.assign(years=np.minimum(onset, leaves).round(2), died=(onset <= leaves).astype(int))
    found["follow_up"] = _blanked(followed, (followed["died"] == 1) | (rng.random(n) < 0.15))

    is_admitted = rng.random(n) < expit(index - 0.5)
    cost = is_admitted * rng.lognormal(8 + 0.2 * index, 0.5)
    found["costs"] = (
        found["cohort"].drop(columns="died").assign(cost=cost.round(), stratum=2 * frame["drug"] + frame["died"])
    )
    return found


def write(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, frame in files().items():
        frame.to_csv(Path(folder) / f"{name}.csv", index=False)


def main(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    write(parser.parse_args(argv).folder)
