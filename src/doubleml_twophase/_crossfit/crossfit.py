"""The cross-fitting loop, shared by both machine-learning estimators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, Stream, generator, small_seed
from .._learners.learners import Learner
from .._models.builtin import BuiltIn, FittedBuiltIn, Target, fit_together
from .._parallel import run_jobs, threads_per_job
from .._sample.folds import Folds, draw_folds
from .._sample.sample import TwoPhaseSample
from .library import Library
from .losses import stacking_weights

NUISANCES = ("pi", "mu0", "mu1")
_INNER_FOLDS = 5


@dataclass(frozen=True)
class Overrides:
    """DoubleML's extras, by nuisance: parameters [repetition][fold], and predictions (repetitions x m)."""

    params: Mapping[str, Sequence[Sequence[Any] | None]] = field(default_factory=dict)
    predictions: Mapping[str, Array] = field(default_factory=dict)

    def params_of(self, nuisance: str, repetition: int, fold: int) -> Any:
        by_fold = self.params[nuisance][repetition] if nuisance in self.params else None
        return None if by_fold is None else by_fold[fold % len(by_fold)]


@dataclass(frozen=True)
class Execution:
    n_jobs: int | None = None
    progress: bool = False
    keep_models: bool = False


@dataclass(frozen=True)
class CrossFit:
    """By nuisance: each fold's predictions for the sampled units (folds x m), stacking weights, and models.

    ``built_in`` holds each fold's built-in model under "pi" and "mu1", where those are in the stack.
    """

    by_fold: dict[str, Array]
    stacking: dict[str, Array]
    models: dict[str, list[Any]]
    built_in: dict[str, list[FittedBuiltIn]]


@dataclass(frozen=True)
class _Job:
    """One fit. It holds sampled rows only, so nothing of the rest of phase 1 travels to a worker.

    A built-in outcome model is fitted together with its ``partner``, the built-in propensity model.
    """

    member: Learner | BuiltIn
    nuisances: tuple[str, ...]
    covariates: Covariates
    target: Array
    a: Array
    binary: bool
    weights: Array
    training: Array
    wanted: Array
    seed: int
    threads: int | None
    params: Any
    keep_model: bool
    partner: BuiltIn | None = None

    def __call__(self) -> tuple[list[Array], list[Any]]:
        """For each of its nuisances, predictions (names x wanted rows) and the model."""
        rows, wanted = np.flatnonzero(self.training), self.covariates.take(np.flatnonzero(self.wanted))
        data = self.covariates.take(rows), self.target[rows], self.weights[rows]
        if isinstance(self.member, Learner):
            fitted = self.member.fit(*data, self.seed, self.threads, self.params)
            return [fitted.predict(wanted)[None]], [fitted.model if self.keep_model else None]
        a = self.a[rows] if "mu1" in self.nuisances else None
        targets = [Target(data[1], self.binary, a, self.member.with_trees, is_outcome=a is not None)]
        if self.partner is not None:
            targets.insert(0, Target(self.a[rows], True, None, self.partner.with_trees))
        built_in = fit_together(data[0], targets, data[2], self.seed)
        models = [built_in[0 if name == "pi" else -1] for name in self.nuisances]
        arms = {"pi": None, "mu0": np.zeros(wanted.n_rows), "mu1": np.ones(wanted.n_rows)}
        return [model.predict(wanted, arms[name]) for name, model in zip(self.nuisances, models, strict=True)], models


@dataclass(frozen=True)
class CrossFitter:
    sample: TwoPhaseSample
    propensity: Library
    outcome: Library
    seed: int
    overrides: Overrides
    execution: Execution

    def run(self, all_folds: Sequence[Folds], all_weights: Sequence[Array]) -> list[CrossFit]:
        """Fit every repetition. ``all_weights`` holds the training weights (folds x m) of each."""
        plans = []
        for r, (folds, weights) in enumerate(zip(all_folds, all_weights, strict=True)):
            # Stratum means need each fold's predictions for its training rows too, unless everyone is sampled.
            outer = self._plan(r, folds, weights, (self.propensity, self.outcome), self.sample.is_census, 0)
            inner_folds, inner = folds, []
            stacks = [library for library in (self.propensity, self.outcome) if library.is_stack]
            if folds.count == 1 and stacks:
                rng = generator(self.seed, Stream.INNER_FOLDS, r)
                inner_folds = draw_folds(self.sample, min(_INNER_FOLDS, self.sample.m), rng)
                inner = self._plan(r, inner_folds, weights[[0] * inner_folds.count], stacks, True, 1)
            plans.append((folds, outer, inner_folds, inner))
        jobs = [job for _, outer, _, inner in plans for _, job in outer + inner]
        label = "Fitting learners" if self.execution.progress else None
        results = iter(run_jobs(jobs, self.execution.n_jobs, label))
        fits = []
        for r, (folds, outer, inner_folds, inner) in enumerate(plans):
            predictions, models = self._gather(folds, outer, [next(results) for _ in outer])
            held_out = self._gather(inner_folds, inner, [next(results) for _ in inner])[0] if inner else predictions
            fits.append(self._stack(r, folds, predictions, inner_folds, held_out, models))
        return fits

    def _library(self, nuisance: str) -> Library:
        return self.propensity if nuisance == "pi" else self.outcome

    def _plan(
        self, r: int, folds: Folds, weights: Array, libraries: Sequence[Library], test_only: bool, level: int
    ) -> list[tuple[int, _Job]]:
        """One (fold, job) for every fit of repetition r. ``level`` is 0 for the cross-fitting and 1 for inner folds.

        rows of   a user's learner   the built-in models
        pi        all                all; inside the outcome's job if that is built in too (``partner``)
        mu0, mu1  that arm's         none
        both      none               all, as one model with the arm as a column
        """
        sample, threads = self.sample, threads_per_job(self.execution.n_jobs)
        everyone = np.ones(sample.m, dtype=bool)
        rows_of = {("pi",): everyone, ("mu0",): sample.a == 0, ("mu1",): sample.a == 1, ("mu0", "mu1"): everyone}
        both_built_in = self.outcome.built_in is not None and not self.overrides.predictions
        plan, partner = [], self.propensity.built_in if both_built_in else None
        for j, (nuisances, eligible) in enumerate(rows_of.items()):
            library, is_propensity = self._library(nuisances[0]), nuisances == ("pi",)
            skipped = ("pi",) if is_propensity else ("mu0", "mu1") if library.is_stack else nuisances
            if not any(library is one for one in libraries) or set(skipped) <= set(self.overrides.predictions):
                continue
            members: list[Learner | BuiltIn] = list(library.learners) if len(nuisances) == 1 else []
            if library.built_in is not None and (partner is None if is_propensity else len(nuisances) == 2):
                members.append(library.built_in)
            joint = partner is not None and len(nuisances) == 2
            for k in range(folds.count):
                wanted = folds.sampled_labels == k if test_only else everyone
                for i, member in enumerate(members):
                    job = _Job(
                        member=member,
                        nuisances=NUISANCES if joint else nuisances,
                        covariates=sample.covariates,
                        target=sample.a if is_propensity else sample.y,
                        a=sample.a,
                        binary=is_propensity or sample.binary_outcome,
                        weights=weights[k],
                        training=folds.training[k] & eligible,
                        wanted=wanted,
                        seed=small_seed(self.seed, Stream.LEARNERS, r, level, k, j, i),
                        threads=threads,
                        params=self.overrides.params_of(nuisances[0], r, k),
                        keep_model=self.execution.keep_models and level == 0,
                        partner=partner if joint else None,
                    )
                    plan.append((k, job))
        return plan

    def _gather(
        self, folds: Folds, plan: list[tuple[int, _Job]], results: list[tuple[list[Array], list[Any]]]
    ) -> tuple[dict[str, Array], dict[str, list[list[Any]]]]:
        """By nuisance: predictions (names x folds x m), and for each fold the models."""
        predictions = {
            name: np.zeros((len(self._library(name).names), folds.count, self.sample.m)) for name in NUISANCES
        }
        models: dict[str, list[list[Any]]] = {name: [[] for _ in range(folds.count)] for name in NUISANCES}
        for (k, job), (blocks, fitted) in zip(plan, results, strict=True):
            for name, block, model in zip(job.nuisances, blocks, fitted, strict=True):
                first = len(models[name][k])
                predictions[name][first : first + len(block), k, job.wanted] = block
                models[name][k].append(model)
        return predictions, models

    def _stack(
        self,
        r: int,
        folds: Folds,
        predictions: dict[str, Array],
        held_out_folds: Folds,
        held_out: dict[str, Array],
        models: dict[str, list[list[Any]]],
    ) -> CrossFit:
        """Mix each nuisance's members (names x folds x m) into folds x m, by their loss on held-out units."""
        sample, external = self.sample, self.overrides.predictions
        own = {name: values[:, held_out_folds.sampled_labels, np.arange(sample.m)] for name, values in held_out.items()}
        stacking = {}
        if self.propensity.is_stack and "pi" not in external:
            stacking["pi"] = stacking_weights(own["pi"], sample.a, sample.weight, binary=True)
        if self.outcome.is_stack and not {"mu0", "mu1"} <= set(external):
            observed = np.where(sample.a == 1, own["mu1"], own["mu0"])
            stacking["mu0"] = stacking["mu1"] = stacking_weights(
                observed, sample.y, sample.weight, sample.binary_outcome
            )
        by_fold = {}
        for name, values in predictions.items():
            by_fold[name] = np.tensordot(stacking[name], values, 1) if name in stacking else values[0]
            if name in external:
                by_fold[name] = np.tile(external[name][r], (folds.count, 1))
        kept = {
            name: [members if name in stacking else members[0] if members else None for members in models[name]]
            for name in NUISANCES
        }
        built_in = {
            name: [members[-1] for members in models[name]]
            for name, keys in (("pi", {"pi"}), ("mu1", {"mu0", "mu1"}))
            if self._library(name).built_in is not None and not keys & set(external)
        }
        return CrossFit(by_fold, stacking, kept, built_in)
