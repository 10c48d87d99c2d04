"""Declarations over a ContinuousSet, which extend to the points that pyomo.dae adds.

pyomo.dae calls the rule of every Expression for each new index. So a block keeps an Expression
over the Var's own index set, whose rule makes the declaration for that index.
"""

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Expression
from pyomo.core.base.component import Component

from pyomo_ep.core.errors import ModelError


def awaits_points(variable: Any) -> bool:
    """Whether the Var is indexed by a ContinuousSet that is not yet discretised."""
    return variable.is_indexed() and any(
        hasattr(axis, "get_discretization_info") and not axis.get_discretization_info()
        for axis in variable.index_set().subsets()
    )


def on_new_points(block: Any, method: str, variable: Any, *arguments: Any) -> None:
    """Have `block.method([(index, variable[index])], *arguments)` called for each new index."""
    if not awaits_points(variable):
        return
    for given in (variable, *arguments):
        # A clone copies only the components that are in the model, and a slice's is not.
        if isinstance(given, Component) and given.parent_block() is None:
            block.add_component(unique_component_name(block, "_slice"), given)
    rule = _NewPoint(method, variable, arguments)
    points = Expression(variable.index_set(), rule=rule, doc="Follows the discretisation")
    block.add_component(unique_component_name(block, "_points"), points)
    rule.is_waiting = True


class _NewPoint:
    def __init__(self, method: str, variable: Any, arguments: tuple[Any, ...]) -> None:
        self._method, self._variable, self._arguments = method, variable, arguments
        self.is_waiting = False  # the first points are declared already

    def __call__(self, block: Any, *index: Any) -> int:
        if self.is_waiting:
            key = index if len(index) > 1 else index[0]
            var = self._variable[key]
            try:
                getattr(block, self._method)([(key, var)], *self._arguments)
            except KeyError as error:
                raise ModelError(
                    f"The rule that {block.name} has for {var.name} fails at that new point: "
                    f"{error.args[0]}. If the model is a clone, the rule must take the model as "
                    "its first argument, and not use the original."
                ) from error
        return 0
