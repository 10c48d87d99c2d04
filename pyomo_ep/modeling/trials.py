"""The Vars that stand for the second argument of a bifunction."""

from collections.abc import Iterator
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Reference, Var

from pyomo_ep.modeling.discretisation import awaits_points

ByIndex = dict[Any, Any]


def new_trials(
    block: Any, variable: Any, fresh: ByIndex, count: int
) -> Iterator[tuple[ByIndex, Any]]:
    """Add trial Vars for the `fresh` members of a Var to a block that has `count` of them so far.

    Each comes with its members. A Var has one unit, so a slice that mixes units needs several.
    """
    by_units: dict[str, ByIndex] = {}
    for index, var in fresh.items():
        by_units.setdefault(str(var.get_units()), {})[index] = var
    stem = "slice" if variable.parent_block() is None else variable.parent_component().local_name
    if not variable.is_indexed() and variable.index() is not None:
        stem = f"{stem}_{count}"
    for group in by_units.values():
        axes = [list(group)] if variable.is_indexed() else []
        if awaits_points(variable) and len(group) == len(variable):
            axes = [variable.index_set()]
        trial = Var(*axes, units=next(iter(group.values())).get_units())
        block.add_component(unique_component_name(block, f"trial_{stem}"), trial)
        yield group, trial


def as_component(members: ByIndex) -> Any:
    """The indexed Var that has exactly these members, or else a view of them."""
    if members:
        whole = next(iter(members.values())).parent_component()
        if len(whole) == len(members) and all(whole._data.get(k) is v for k, v in members.items()):
            return whole
    return Reference(members, ctype=Var)
