"""Case-cohort and nested case-control samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding, endings, follow_up
from .._columns.tables import Table, as_table, check_aligned, single_column
from .._common import Array, RandomState, Stream, check_count, generator, root_seed
from .._warnings import SamplingWarning, warn
from ._drawing import choose_within_strata
from ._inputs import counts, per_stratum
from ._strata import read_strata


def draw_case_cohort(
    event: Any,
    size: Any = None,
    *,
    fraction: Any = None,
    strata: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Every case, and a random subcohort of everyone.

    Parameters
    ----------
    event : column
        How each unit's follow-up ended, coded as for the estimators.
    size, fraction : number or array-like
        Give one: the subcohort's number of units, or its share of the cohort. With ``strata``, either may have an
        entry for each stratum, and a single size is spread in proportion.
    strata : column or columns, optional
        Draws the subcohort within these.
    event_level, censored_level : optional
        As for the estimators. Units with a competing event are not cases.
    random_state : int, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        For each unit: ``sampled``, its probability ``q``, and whether it is a ``case`` and in the ``subcohort``.
    """
    if (size is None) == (fraction is None):
        raise ValueError("Give the subcohort either as size, a number of units, or as fraction, a share of the cohort.")
    tables, index = _aligned(event=event, strata=strata)
    case = _cases(tables["event"], event_level, censored_level)
    codes, sizes, _ = read_strata(np.zeros(len(case)) if strata is None else strata)
    available = sizes.to_numpy()
    if isinstance(size, Real):
        wanted = _in_proportion(check_count(size, "size", minimum=1), available)
    elif size is not None:
        wanted = counts(size, "size", sizes)
    else:
        wanted = np.ceil(per_stratum(fraction, "fraction", sizes) * available - 1e-9).astype(int)
    if wanted.min() < 1 or (wanted > available).any():
        raise ValueError(
            f"The subcohort would have {wanted.tolist()} of {available.tolist()} units. Every stratum needs at least "
            "one, and no more than it has: correct size, or give a fraction in (0, 1]."
        )
    rng = generator(root_seed(random_state), Stream.DRAW)
    subcohort = choose_within_strata(codes, wanted, np.ones(len(case), dtype=bool), rng)
    q = np.where(case, 1.0, (wanted / available)[codes])
    return pd.DataFrame({"sampled": case | subcohort, "q": q, "case": case, "subcohort": subcohort}, index=index)


def _in_proportion(total: int, sizes: Array) -> Array:
    return np.asarray(np.diff(np.round(np.append(0, np.cumsum(sizes)) * total / sizes.sum())), dtype=int)


def nested_case_control_probabilities(
    time: Any,
    event: Any,
    controls: int = 1,
    *,
    matching: Any = None,
    calipers: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
) -> pd.Series:
    """Each unit's probability of ever entering a nested case-control sample (Samuelsen 1997).

    It is 1 for a case, and otherwise 1 - prod_j (1 - controls / r_j) over the cases j for whom the unit was one of
    the r_j eligible controls. Eligible are all others who match the case and are still followed at its time.

    Parameters
    ----------
    time, event : column
        The follow-up of every unit in the cohort, coded as for the estimators.
    controls : int
        The controls drawn for each case.
    matching : column or columns, optional
        What a control must share with its case.
    calipers : list of (column, width), optional
        Numeric columns in which a control may differ from its case by at most the width.
    event_level, censored_level : optional
        As for the estimators.
    """
    sets = _RiskSets.of(time, event, controls, matching, calipers, event_level, censored_level)
    return pd.Series(sets.probabilities(), sets.index, name="q")


def draw_nested_case_control(
    time: Any,
    event: Any,
    controls: int = 1,
    *,
    matching: Any = None,
    calipers: Any = None,
    event_level: Any = None,
    censored_level: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Every case, and for each some controls who are still followed at its time.

    The arguments are those of `nested_case_control_probabilities`. The result has, for each unit, ``sampled``, its
    probability ``q``, whether it is a ``case``, and the ``times_control`` that it was drawn.
    """
    sets = _RiskSets.of(time, event, controls, matching, calipers, event_level, censored_level)
    rng, drawn = generator(root_seed(random_state), Stream.DRAW), np.zeros(len(sets.case), dtype=int)
    for case, candidates in sets.candidates():
        # One more than needed, in random order, in case the case itself is among them.
        chosen = candidates[rng.choice(len(candidates), min(controls + 1, len(candidates)), replace=False)]
        drawn[chosen[chosen != case][:controls]] += 1
    columns = {"sampled": sets.case | (drawn > 0), "q": sets.probabilities(), "case": sets.case, "times_control": drawn}
    return pd.DataFrame(columns, index=sets.index)


@dataclass(frozen=True)
class _RiskSets:
    """``order`` sorts by matching group, then time; a unit's risk set is order[first : end], with ties in it."""

    case: Array
    order: Array
    first: Array
    end: Array
    calipers: list[tuple[Array, float]]
    controls: int
    index: pd.Index | None

    @classmethod
    def of(
        cls, time: Any, event: Any, controls: int, matching: Any, calipers: Any, event_level: Any, censored_level: Any
    ) -> "_RiskSets":
        pairs = list(calipers or [])
        if not all(isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Real) for pair in pairs):
            raise TypeError("calipers must be a list of (column, width) pairs, such as [(frame['age'], 5)].")
        named = {f"calipers[{j}]": column for j, (column, _) in enumerate(pairs)}
        tables, index = _aligned(time=time, event=event, matching=matching, **named)
        times = _complete(follow_up.read_times(single_column(tables["time"], "time"))[0], "time")
        widths = [
            (_complete(coding.numbers(single_column(tables[name], name), name), name), float(width))
            for name, (_, width) in zip(named, pairs, strict=True)
        ]
        group = np.zeros(len(times), dtype=np.intp) if matching is None else read_strata(matching)[0]
        key = group * len(times) + np.unique(times, return_inverse=True)[1]
        order = np.argsort(key, kind="stable")
        first, end = np.searchsorted(key[order], key), np.cumsum(np.bincount(group))[group]
        case = _cases(tables["event"], event_level, censored_level)
        return cls(case, order, first, end, widths, check_count(controls, "controls", minimum=1), index)

    def candidates(self) -> Iterator[tuple[int, Array]]:
        """Each case with its matched risk set, which holds the case itself."""
        for case in np.flatnonzero(self.case):
            rows = self.order[self.first[case] : self.end[case]]
            for values, width in self.calipers:
                rows = rows[np.abs(values[rows] - values[case]) <= width * (1 + 1e-12)]
            yield int(case), rows

    def _log_passed_over(self, set_size: Array | int) -> Array:
        """log(1 - controls / r), and a stand-in for minus infinity where everyone eligible is taken."""
        return np.asarray(np.log(np.maximum(1 - self.controls / np.maximum(set_size - 1, 1), 1e-30)))

    def probabilities(self) -> Array:
        n = len(self.case)
        passed_over, ever_eligible = np.zeros(n), np.zeros(n, dtype=bool)
        if self.calipers:
            for _, rows in self.candidates():
                passed_over[rows] += self._log_passed_over(len(rows))
                ever_eligible[rows] = True
        else:
            first, end = self.first[self.case], self.end[self.case]

            def over_sets(values: Array) -> Array:
                return np.cumsum(np.bincount(first, values, n + 1) - np.bincount(end, values, n + 1))[:n]

            passed_over[self.order] = over_sets(self._log_passed_over(end - first))
            ever_eligible[self.order] = over_sets(np.ones(len(first))) > 0
        q = np.where(self.case, 1.0, -np.expm1(passed_over) * ever_eligible)
        if (never := q <= 0).any():
            warn(
                f"{never.sum()} units ({never.mean():.1%}) could never be drawn: they left before the first case "
                "that they match, or match none. Their q is 0. The analysis can only assume that their costly "
                "variables are like those of other units; without them, the effect would be that among the rest. "
                "Looser matching leaves fewer.",
                SamplingWarning,
            )
        return np.asarray(np.maximum(q, 0.0))


def _aligned(**given: Any) -> tuple[dict[str, Table], pd.Index | None]:
    tables = {role: as_table(data, role) for role, data in given.items() if data is not None}
    return tables, check_aligned(tables)


def _complete(values: Array, name: str) -> Array:
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"{name} is missing on {missing.sum()} rows, but the design needs it for everyone. Fill it in."
        )
    return values


def _cases(table: Table, event_level: Any, censored_level: Any) -> Array:
    is_case = endings.read_cases(single_column(table, "event"), event_level, censored_level)
    return np.asarray(_complete(is_case, "event") == 1)
