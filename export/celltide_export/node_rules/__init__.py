"""How each kind of ONNX node becomes operations of the core. Each module holds the rules of one family.

To support another kind, add one function with `@rule("Kind")`. It returns the addresses of the node's output, or
a list of them for several outputs. For a case that it cannot translate, it raises `node.refusal()`.
"""

from celltide_export.node_rules import (  # noqa: F401 (importing a family registers its rules)
    activations,
    convolutions,
    elementwise,
    logic,
    norms,
    products,
    recurrences,
    reductions,
)
from celltide_export.node_rules.moves import MOVES
from celltide_export.node_rules.registry import RULES, Rule, rule

__all__ = ["MOVES", "RULES", "Rule", "rule"]
