"""The table of rules, by the kind of node."""

from collections.abc import Callable

from celltide.arrays import Ints
from celltide_export.lowering import Lowering, Node

Rule = Callable[[Lowering, Node], Ints | list[Ints]]
RULES: dict[str, Rule] = {}


def rule(*kinds: str) -> Callable[[Rule], Rule]:
    """Registers a function as the rule for these kinds of node."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(kinds, function))
        return function

    return register
