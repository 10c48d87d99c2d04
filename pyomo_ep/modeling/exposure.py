"""A block's Vars and expressions, kept where Pyomo's transformations can see them.

A change of variables, such as core.scale_model, rewrites Constraints and Objectives alone. So each
Var and Expression of a VI or a Bifunction is also the body of one member of an inactive Objective.
What a transformation makes of those members tells the block what was substituted.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Objective, value
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_ep.core.errors import ModelError


@dataclass(frozen=True)
class Substitution:
    """x = slope * s for each Var, and every exposed expression multiplied by `factor`."""

    factor: float
    slopes: ComponentMap  # by Var
    expressions: ComponentMap  # by Expression: what it is in terms of s, times `factor`


class Exposure:
    """Holds its Objective's members, and not its name, which a transformation may change."""

    def __init__(self, block: Any) -> None:
        objective = Objective(AnyIndex, doc="Shows this block to transformations; never optimised")
        block.add_component(unique_component_name(block, "_exposed"), objective)
        self._shown: list[tuple[Any, Any]] = []
        # A constant reveals a factor that was applied to whole objectives.
        self._unit = objective.add(0, 1)
        objective.deactivate()

    @property
    def objective(self) -> Any:
        return self._unit.parent_component()

    def add(self, items: Iterable[Any]) -> None:
        objective = self.objective
        for item in items:
            member = objective.add(len(self._shown) + 1, item)
            member.deactivate()
            self._shown.append((item, member))

    def take_substitution(self) -> Substitution | None:
        """What transformations did since the last call, if anything. Then it shows afresh."""
        if all(member.expr is item for item, member in self._shown):
            return None
        change = Substitution(value(self._unit), ComponentMap(), ComponentMap())
        for item, member in self._shown:
            if item.is_variable_type():
                change.slopes[item] = _slope(member, item) / change.factor
            else:
                # In place of the Expression itself, its body: it is about to be redefined.
                change.expressions[item] = replace_expressions(member.expr, {})
        for item, member in [(1, self._unit), *self._shown]:
            member.set_value(item)
        return change


def _slope(member: Any, var: Any) -> float:
    if all(other is var for other in identify_variables(member.expr)):
        at_0, at_1, at_2 = (value(replace_expressions(member.expr, {id(var): x})) for x in range(3))
        if at_0 == 0 and at_2 == 2 * at_1 != 0:
            return at_1
    raise ModelError(
        f"A transformation replaced {var.name}, which {member.parent_block().name} owns, by "
        f"{member.expr}. Only a multiple of the same Var can stand for it: solve the model without "
        "that transformation."
    )
