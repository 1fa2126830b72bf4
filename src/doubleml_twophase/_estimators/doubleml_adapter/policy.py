"""The policy tree as one of DoubleML's."""

from doubleml.utils import DoubleMLPolicyTree

from ..._results import policy_tree


class PolicyTree(policy_tree.PolicyTree, DoubleMLPolicyTree):  # type: ignore[misc]
    """DoubleML's class adds ``summary``, ``orth_signal`` and its own printout."""
