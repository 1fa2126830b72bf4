"""The learners that compete for one nuisance function."""

from dataclasses import dataclass
from typing import Any

from .._columns.covariates import Covariates
from .._learners.inspection import is_auto
from .._learners.learners import Learner, describe, missing_covariates
from .._models.builtin import refuse_too_many_columns


@dataclass(frozen=True)
class Library:
    """With more than one name, the predictions are stacked on their held-out weighted loss."""

    argument: str  # The name under which the user passed them.
    learners: tuple[Learner, ...]
    has_built_in: bool  # Whether the built-in model competes too. It then comes last.

    @classmethod
    def of(cls, specification: Any, argument: str, stabilize: bool = False) -> "Library":
        """From "auto", a learner, or a list of those."""
        members = list(specification) if isinstance(specification, list | tuple) else [specification]
        if not members:
            raise ValueError(f"{argument} is an empty list. Pass 'auto' or at least one learner.")
        learners = tuple(Learner(member, argument) for member in members if not is_auto(member))
        lists_auto = len(learners) < len(members)
        return cls(argument, learners, has_built_in=stabilize or lists_auto)

    @property
    def names(self) -> list[str]:
        """One for each member. Learners of the same name are told apart by their position."""
        descriptions = [describe(learner.estimator) for learner in self.learners]
        names = []
        for position, description in enumerate(descriptions, start=1):
            is_repeated = descriptions.count(description) > 1
            names.append(f"{description} #{position}" if is_repeated else description)
        if self.has_built_in:
            names.append("auto")
        return names

    @property
    def is_stack(self) -> bool:
        """Whether it is anything but a single learner of the user's."""
        return len(self.learners) != 1 or self.has_built_in

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"{self.argument}=[{', '.join(self.names)}]" if self.is_stack else self.learners[0].label

    def is_doubted(self, in_sample: bool) -> bool:
        """Whether to check its predictions against the baseline.

        A stack that holds the baseline cannot lose to it, but its learners can still memorise their training units.
        """
        return not self.has_built_in or (in_sample and bool(self.learners))

    def check(self, covariates: Covariates, *, binary: bool, weighted: bool, needs_probabilities: bool = False) -> None:
        """Refuse a member that cannot be fitted to such a regression."""
        for learner in self.learners:
            learner.check(covariates, binary=binary, weighted=weighted, needs_probabilities=needs_probabilities)
        if self.has_built_in:
            refuse_too_many_columns(covariates, f"The built-in model behind 'auto' and stabilize ({self.argument})")
        # Beside a learner that takes missing values the baseline copes, but alone it would hide an imputation.
        if not self.learners:
            incomplete = covariates.incomplete()
            if incomplete:
                raise missing_covariates(incomplete, f"{self.argument}='auto'")
