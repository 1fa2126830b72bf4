"""Table 1 from a data frame and its design, without any model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks.drawn_together import warn_of_rows_drawn_together
from .._checks.measurements import check_covariates
from .._columns import coding
from .._columns.by_name import is_given, named_columns, read_argument
from .._columns.covariates import Column, Covariates, clean_column, with_declared_order
from .._columns.tables import Table, check_aligned, single_column
from .._common import Array, RandomState, check_choice, check_flag, listing, root_seed
from .._conventions import TABLE_ONE, carried_over
from .._results.description import QUARTILES, Source, Variable, standardised_difference, statistics, variables_of
from .._scores.final_weights import Weighting
from .._warnings import SamplingWarning, recording, warn
from .._weights.sampling_model import SamplingModel
from ._described_sample import DescribedSample
from ._table_one import ALL, SMD, UNITS, as_text

_MOST_GROUPS = 20  # A column with more values is a measurement, and no table could hold them.


@carried_over(TABLE_ONE)
def describe(
    data: Any,
    columns: Any,
    *,
    by: Any = None,
    formatted: bool = True,
    sampled: Any = None,
    sampling_prob: Any = None,
    strata: Any = None,
    auxiliary: Any = None,
    invited: Any = None,
    clusters: Any = None,
    survey_strata: Any = None,
    survey_weight: Any = None,
    subset: Any = None,
    enrichment: str = "strata",
    model_sampling: Any = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Table 1: the cohort's means and shares, by group, with design-based standard errors.

    A cheap column is described from everyone, and a costly one from the weighted phase 2. A column is costly if the
    unsampled rows are blank clearly more often than the sampled ones, or all hold one value. With a costly ``by``, all
    the groups' figures come from phase 2. Units with a blank are left out of that column's figures, and their share is
    shown. Give each column of the design by its name or its values, and several by a list of names.

    Parameters
    ----------
    data : pandas or polars data frame
        One row for every phase-1 unit.
    columns : str or list of str
        The names of the columns to describe. Text and categoricals get a share for each level. A column of zeros and
        ones gets its share of ones. Other numbers get their mean, standard deviation and quartiles.
    by : str or array-like, optional
        The groups to compare, such as the exposure, with 2 to 20 different values. It may be costly.
    formatted : bool, default=True
        Whether to give text for print. Otherwise the cells are numbers, in rows such as ("age", "mean"), ("age",
        "std_error") and ("stage=2", "mean").
    sampled : str or array-like, optional
        Whether each unit was measured in phase 2. By default it is read from the blanks in the described columns.
    sampling_prob : str, float or array-like, optional
        Each unit's known probability of being drawn for phase 2. By default it is the share that was drawn from its
        stratum.
    strata : str, list of str or array-like, optional
        The strata within which phase 2 was drawn.
    auxiliary : str, list of str or array-like, optional
        Columns that are known for everyone and predict the costly ones, such as error-prone proxies. They are not
        described, but serve ``enrichment="learned"`` or ``model_sampling``.
    invited : str or array-like, optional
        With non-response: whether each unit was invited to phase 2. The design is then that of the invitations, and
        ``sampled`` marks those who responded.
    clusters : str or array-like, optional
        The groups of units that are not independent, such as households or a survey's primary sampling units.
    survey_strata : str, list of str or array-like, optional
        The strata of phase 1, if that is itself a survey.
    survey_weight : str or array-like, optional
        The weights of phase 1, if that is itself a survey.
    subset : str or array-like, optional
        Whether each unit is in the subpopulation (domain) to describe. Pass the whole cohort as ``data``, so that the
        weights and standard errors keep the whole design.
    enrichment : {"strata", "learned"}, default="strata"
        How phase 2 is weighted. "strata" uses the design weights alone, as R's survey does. "learned" calibrates them
        (generalised raking), so that they reproduce the cohort's means of the cheap and the auxiliary columns.
    model_sampling : "auto" or classifier, optional
        A model that estimates the probabilities of a subsample that nobody designed. With ``invited`` it models the
        response instead.
    random_state : int, optional
        The seed of ``model_sampling``.

    Returns
    -------
    pandas.DataFrame
        One row for each column and statistic, after the groups' sizes in the cohort and in phase 2. The columns are
        "all" and, with ``by``, one for each group and "smd". That is the standardised mean difference of the second
        group from the first or, among more groups, of the two farthest apart.

    Examples
    --------
    ``v1`` is known for everyone, and ``v2`` only in phase 2.

    >>> from doubleml_twophase import datasets, diagnostics
    >>> cohort = datasets.make_dgp1(n=2000, m=600, random_state=0).frame
    >>> table = diagnostics.describe(cohort, ["v1", "v2"], by="a", sampled="sampled", strata=["a", "y", "v1"])
    >>> print(table.to_string())
                             all           0           1   smd
    column statistic
    units  cohort          2,000       1,401         599
           phase 2           592         275         317
    v1     % (SE)     50.9 (1.1)  45.3 (1.3)  64.1 (2.0)  0.38
    v2     % (SE)     57.5 (2.7)  57.1 (3.6)  58.4 (3.2)  0.03
           measured          592         275         317
    """
    formatted = check_flag(formatted, "formatted")
    table = named_columns(data)
    arguments = {
        "sampled": sampled,
        "sampling_prob": sampling_prob,
        "strata": strata,
        "auxiliary": auxiliary,
        "invited": invited,
        "clusters": clusters,
        "survey_strata": survey_strata,
        "survey_weight": survey_weight,
        "subset": subset,
    }
    roles = {role: read_argument(table, value, role) for role, value in arguments.items() if is_given(value)}
    weighting = Weighting(
        model=SamplingModel(model_sampling, "model_sampling"),
        seed=root_seed(random_state),
        uses_strata="strata" in roles,
        wants_learned=check_choice(enrichment, "enrichment", ("strata", "learned")) == "learned",
    )
    is_unplanned = model_sampling is not None and invited is None

    by_table = None if by is None else read_argument(table, by, "by")
    given = {role: values for role, values in (roles | {"by": by_table}).items() if isinstance(values, Table)}
    check_aligned({"data": table} | given)

    with recording():  # The design is read twice, and each warning is to come once.
        described = _described_columns(table, columns)
        grouping = None if by_table is None else _Grouping.read(by_table)
        by_column = None if grouping is None else (grouping.name, grouping.column)
        sample = DescribedSample.of(described, by_column, roles, weighting, is_unplanned)
        check_covariates(described.take(sample.phase2.rows))
        named = {*described.names, *(name for values in given.values() for name in values.names)}
        unused = table.select([name for name in table.names if name not in named])
        sample.warn_of_unmeasured(described)
        sample.warn_of_unused_predictors(described, unused)
        warn_of_rows_drawn_together(sample.sample.drawn_design, unused)
        numbers, is_share = _Describer.of(sample, grouping).table(described)
    return as_text(numbers, is_share) if formatted else numbers


def _described_columns(table: Table, names: Any) -> Covariates:
    names = [names] if isinstance(names, str) else list(names)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError("columns must be a list with the names of one or more columns of the data.")
    for name in names:
        read_argument(table, name, "columns")  # Only to refuse a name that is no column.
    selected = table.select(list(dict.fromkeys(names)))
    columns = {column.name: _cleaned(column) for column in selected.columns()}
    empty = [name for name, column in columns.items() if column.missing.all()]
    if empty:
        raise ValueError(f"{listing(empty)} is missing on every row, so there is nothing to describe. Leave it out.")
    return Covariates(columns, len(table))


def _cleaned(column: pd.Series) -> Column:
    """A categorical keeps the order of its levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = with_declared_order(column)
    return clean_column(column.name, column)


class _Grouping(NamedTuple):
    """``column`` has each row's group as a number, with NaN for a blank."""

    name: str
    labels: list[Any]
    column: Column

    @classmethod
    def read(cls, table: Table) -> "_Grouping":
        series = single_column(table, "by")
        codes, levels = coding.factorize(series)
        if not 1 < len(levels) <= _MOST_GROUPS:
            raise ValueError(
                f"by={series.name!r} has {len(levels):,} different values, and a table takes 2 to {_MOST_GROUPS}. Cut "
                "a measurement into groups with pd.cut."
            )
        keys = coding.sort_keys(levels, coding.declared_ranks(series))
        order = sorted(range(len(levels)), key=keys.__getitem__)
        numbers = coding.spread(np.argsort(order).tolist(), codes)
        labels = [_label(levels[code]) for code in order]
        if {ALL, SMD} & set(labels):
            raise ValueError(
                f"by={series.name!r} has a level {ALL!r} or {SMD!r}, as the table's columns do. Rename it."
            )
        return cls(str(series.name), labels, Column(numbers, None, np.dtype(float)))


def _label(level: Any) -> Any:
    """Blanks make floats of a column's whole numbers."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


class _Group(NamedTuple):
    members: Array  # (n,)
    is_known_in_phase1: bool


@dataclass(frozen=True)
class _Describer:
    """``groups`` are by the headings of the table's columns."""

    sample: DescribedSample
    groups: dict[Any, _Group]

    @classmethod
    def of(cls, sample: DescribedSample, grouping: _Grouping | None) -> "_Describer":
        groups = {ALL: _Group(sample.is_member, sample.knows_members)}
        if grouping is not None:
            knows_groups = sample.knows_members and sample.is_cheap(grouping.column)
            is_read = sample.is_member if knows_groups else sample.is_measured_member
            n_blank = np.sum(grouping.column.missing & is_read)
            if n_blank:
                raise ValueError(
                    f"by={grouping.name!r} is missing on {n_blank} rows that should have it. Fill it in, or give them "
                    "a group of their own, such as 'unknown'. If they were drawn but never measured, give them "
                    "sampled = 0 and invited = 1."
                )
            for number, label in enumerate(grouping.labels):
                in_group = sample.is_member & (grouping.column.values == number)
                if in_group[is_read].any():
                    groups[label] = _Group(in_group, knows_groups)
        return cls(sample, groups)

    def table(self, described: Covariates) -> tuple[pd.DataFrame, set[str]]:
        """The table of numbers, and the labels of its rows that hold shares."""
        rows = self._sizes()
        shares = set()
        for name, column in described.columns.items():
            is_cheap = self.sample.is_cheap(column)
            for variable in variables_of(name, column):
                by_group = self._statistics(variable, is_cheap)
                is_share = variable._replace(values=variable.values[self._source(is_cheap).rows]).is_share
                if is_share:
                    shares.add(variable.label)
                rows |= self._rows(variable.label, by_group, is_share)
            rows[name, "measured"] = {heading: group["measured"] for heading, group in by_group.items()}
            missing = {heading: group.get("missing", np.nan) for heading, group in by_group.items()}
            if missing[ALL] > 0:
                rows[name, "missing"] = missing
            _warn_of_tiny_groups(name, by_group)
        index = pd.MultiIndex.from_tuples(rows, names=["column", "statistic"])
        return pd.DataFrame(list(rows.values()), index, dtype=float), shares

    def _sizes(self) -> dict[tuple[str, str], dict[Any, float]]:
        """Each group's units in the cohort, which are estimated if only phase 2 knows them, and in phase 2."""
        measured = self.sample.phase2.rows
        in_cohort = {}
        in_phase2 = {}
        for heading, (in_group, is_known) in self.groups.items():
            in_cohort[heading] = in_group.sum() if is_known else self.sample.units_stood_for @ in_group[measured]
            in_phase2[heading] = in_group[measured].sum()
        return {(UNITS, "cohort"): in_cohort, (UNITS, "phase 2"): in_phase2}

    def _source(self, is_cheap: bool) -> Source:
        return self.sample.cohort if is_cheap else self.sample.phase2

    def _statistics(self, variable: Variable, is_cheap: bool) -> dict[Any, dict[str, float]]:
        by_group = {}
        for heading, (in_group, is_known) in self.groups.items():
            source = self._source(is_cheap and is_known)
            by_group[heading] = statistics(variable.values[source.rows], in_group[source.rows], source)
        return by_group

    def _rows(
        self, label: str, by_group: dict[Any, dict[str, float]], is_share: bool
    ) -> dict[tuple[str, str], dict[Any, float]]:
        names = ["mean", "std_error"] if is_share else ["mean", "std_error", "sd", *QUARTILES]
        rows = {
            (label, name): {heading: group.get(name, np.nan) for heading, group in by_group.items()} for name in names
        }
        _, *compared = by_group.values()
        if len(compared) > 1:
            rows[label, "mean"][SMD] = standardised_difference(compared, is_share)
        return rows


def _warn_of_tiny_groups(name: str, by_group: dict[Any, dict[str, float]]) -> None:
    empty = [heading for heading, group in by_group.items() if group["measured"] == 0]
    single = [heading for heading, group in by_group.items() if group["measured"] == 1]
    if single:
        warn(f"Only one unit in {listing(single)} has a value of {name!r}, so it has no spread.", SamplingWarning)
    if empty:
        warn(f"No unit in {listing(empty)} has a value of {name!r}, so its figures there are blank.", SamplingWarning)
