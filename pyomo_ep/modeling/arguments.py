"""Reading what users pass to the blocks' methods: Vars, slices, rules and expressions."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from pyomo.core import Reference, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue, native_numeric_types

from pyomo_ep.core.errors import ModelError


def members(component: Any) -> Iterable[Any]:
    return component.values() if component.is_indexed() else (component,)


def lineage(component: Any) -> Iterator[Any]:
    """A component's member, and then each block around it."""
    while component is not None:
        yield component
        component = component.parent_block()


def is_variable(given: Any) -> bool:
    return isinstance(given, (Var, VarData))


def unsliced(given: Any) -> Any:
    """A slice as an indexed component; anything else as it is."""
    if not isinstance(given, IndexedComponent_slice):
        return given
    # As a Var even if it is a DerivativeVar's, which pyomo.dae would otherwise discretise again.
    return Reference(given, ctype=Var) if is_variable(next(iter(given), None)) else Reference(given)


def flattened(given: Any, keeps: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """The items of nested iterables and mappings. Components, and what `keeps` holds, are items."""
    is_whole = isinstance(given, (str, Component, BlockData)) or keeps(given)
    if is_whole or not isinstance(given, Iterable):
        yield given
        return
    for item in given.values() if isinstance(given, Mapping) else given:
        yield from flattened(item, keeps)


def checked_variable(given: Any, call: str) -> Any:
    if not is_variable(given):
        raise ModelError(
            f"{call} was given {given}, which is not a Var. "
            "Pass Vars, indexed Vars, slices, or iterables of these."
        )
    return given


def checked_expression(given: Any, block: Any, variable: Any = None) -> Any:
    """`given` is to be paired with the `variable`, or without one is the block's bifunction."""
    if type(given) in native_numeric_types:
        return given
    if isinstance(given, NumericValue) and not given.is_indexed():
        return given
    if getattr(given, "shape", None) == ():  # a NumPy number
        return float(given)
    purpose = "as its bifunction" if variable is None else f"to pair with {variable}"
    raise ModelError(
        f"{block.name} was given {given} {purpose}, which is not one numeric expression. "
        "Write it without ==, <= or >=: for a >= b, give a - b."
    )


def matched(
    block: Any, method: str, items: Iterable[tuple[Any, VarData]], source: Any
) -> Iterator[tuple[VarData, Any]]:
    """Each Var of the (index, Var) `items`, with what a rule or a container gives for its index."""
    is_rule = callable(source) and not hasattr(source, "is_indexed")
    leading: dict[int, tuple[Any, ...]] = {}  # what goes before an index of each length
    for index, variable in items:
        arguments = index if isinstance(index, tuple) else (index,)
        if is_rule:
            if len(arguments) not in leading:
                is_alone = _accepts(source, arguments)
                leading[len(arguments)] = () if is_alone else (block.parent_block(),)
            yield variable, source(*leading[len(arguments)], *arguments)
            continue
        try:
            yield variable, source[index]
        except (KeyError, IndexError, TypeError) as error:
            what = "Expression" if method == "pair" else "Constraint"
            raise ModelError(
                f"{block.name}.{method}() found no {what.lower()} for {variable.name}. Give an "
                f"indexed Var a rule, or an indexed {what} or a dict with the same indices."
            ) from error


def _accepts(rule: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(rule).bind(*arguments)
    except TypeError:
        return False
    return True
