"""The blocks that declare an equilibrium problem.

Find x in C with f(x, y) >= 0 for every y in C. Each block owns some variables and adds one term
to f. C is the bounds and every active Constraint: one inside a block is that block's own, and
one outside every block is shared.
"""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TextIO

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Constraint, Expression, Reference, Var
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import Component, ModelComponentFactory
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue, native_numeric_types

from pyomo_ep.core.errors import ModelError

# declare_custom_block puts these into this module.
Player: Any
VariationalInequality: Any
Bifunction: Any


def members(variable: Any) -> Iterable[VarData]:
    return variable.values() if variable.is_indexed() else (variable,)


def _is_collection(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, (str, Component, BlockData))


class OwningBlock(BlockData):
    """What the three blocks have in common."""

    def __init__(self, component: Any) -> None:
        super().__init__(component)
        # Whole components are kept, so that members added later are owned too.
        self._owned: list[Any] = []
        self._exported = False  # its conditions were replaced by the ep.mcp transformation

    def _variables(self, given: Any, method: str) -> Iterator[Any]:
        if isinstance(given, (Var, VarData)):
            yield given
        elif _is_collection(given):
            for item in given.values() if isinstance(given, Mapping) else given:
                yield from self._variables(item, method)
        else:
            raise ModelError(
                f"{self.name}.{method}() was given {given}, which is not a Var. "
                "Pass Vars, indexed Vars, slices, or iterables of these."
            )

    def _expression(self, given: Any, purpose: str) -> Any:
        if type(given) in native_numeric_types:
            return given
        if isinstance(given, NumericValue) and not given.is_indexed():
            return given
        if getattr(given, "shape", None) == ():  # a NumPy number
            return float(given)
        raise ModelError(
            f"{self.name} was given {given} {purpose}, which is not one numeric expression. "
            "Write it without ==, <= or >=: for a >= b, give a - b."
        )

    def _ownership(self) -> list[str]:
        raise NotImplementedError

    def _pprint_blockdata_components(self, ostream: TextIO, *args: Any) -> None:
        ostream.writelines(f"{line}\n" for line in self._ownership())
        super()._pprint_blockdata_components(ostream, *args)


def _accepts(rule: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(rule).bind(*arguments)
    except TypeError:
        return False
    return True


def _names(variables: Iterable[Any]) -> str:
    return ", ".join(variable.name for variable in variables) or "nothing"


@declare_custom_block("Player")
class PlayerData(OwningBlock):
    """A decision maker with one Objective. It adds cost(y_i, x_-i) - cost(x) to f.

    It owns the Vars declared inside it and those given to `controls`.

    >>> import pyomo.environ as pyo, pyomo_ep as ep
    >>> m = pyo.ConcreteModel()
    >>> m.q = pyo.Var(bounds=(0, 10))
    >>> m.firm = ep.Player()
    >>> m.firm.controls(m.q)
    >>> m.firm.profit = pyo.Objective(expr=(8 - m.q) * m.q, sense=pyo.maximize)
    >>> _ = pyo.SolverFactory("ep").solve(m)
    >>> round(m.q.value, 9)
    4.0
    """

    _followers: tuple[Any, ...] = ()  # a default here serves the pickles that lack the field

    def controls(self, *variables: Any) -> None:
        """Take ownership of Vars, indexed Vars, slices, or iterables of these."""
        self._owned.extend(list(self._variables(variables, "controls")))

    def anticipates(self, *blocks: Any) -> None:
        """Move first, knowing that these blocks will be in equilibrium given this player's choice.

        Among several such equilibria the player gets the one that it likes best.

        Parameters
        ----------
        *blocks
            Players, VariationalInequalities and Bifunctions: single, indexed, slices, or
            iterables of these. A plain Block stands for all of them that it holds.

        Raises
        ------
        ModelError
            If anything else is given. Cycles and a third level are refused at the solve.
        """
        self._followers = (*self._followers, *self._blocks(blocks))

    def _blocks(self, given: Any) -> Iterator[Any]:
        if isinstance(given, (Block, BlockData)) and given.ctype is Block:
            yield from members(given) if given.is_reference() else (given,)
        elif _is_collection(given):
            for item in given.values() if isinstance(given, Mapping) else given:
                yield from self._blocks(item)
        else:
            raise ModelError(
                f"{self.name}.anticipates() was given {given}, which is not a block. Pass Players, "
                "VariationalInequalities or Bifunctions: single, indexed, or iterables of these."
            )

    def _ownership(self) -> list[str]:
        inside = [var for var in self.component_objects(Var) if not var.is_reference()]
        order = [f"    anticipates: {_names(self._followers)}"] if self._followers else []
        return [f"Player, owns: {_names([*self._owned, *inside])}", *order]


@declare_custom_block("VariationalInequality")
class VariationalInequalityData(OwningBlock):
    """Pairs of a variable x_j and an expression F_j(x). Each adds F_j(x) (y_j - x_j) to f.

    With bounds alone: F_j = 0 between the bounds, F_j >= 0 at the lower and F_j <= 0 at the upper.

    >>> import pyomo.environ as pyo, pyomo_ep as ep
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var(domain=pyo.NonNegativeReals)
    >>> m.market = ep.VariationalInequality()
    >>> m.market.pair(m.price, 2 * m.price - (9 - m.price))  # supply - demand
    >>> _ = pyo.SolverFactory("ep").solve(m)
    >>> round(m.price.value, 9)
    3.0
    """

    _duals: Sequence[tuple[Any, Any]] = ()  # a default here serves the pickles that lack the field

    def pair(self, variable: Any, expression: Any) -> None:
        """Pair a Var with an expression.

        An indexed Var or a slice takes anything indexed like it, or a rule. The rule is called
        with the index, or with this block's parent and the index.
        """
        if isinstance(variable, IndexedComponent_slice):
            variable = Reference(variable)
        if not isinstance(variable, (Var, VarData)):
            raise ModelError(
                f"{self.name}.pair() was given {variable} first, which is not a Var. "
                "Write pair(variable, expression)."
            )
        if variable.is_indexed() or inspect.isroutine(expression):
            items = variable.items() if variable.is_indexed() else [((), variable)]
            given = list(self._members(expression, items))
        else:
            given = [(variable, expression)]
        pairs = [(var, self._expression(value, f"to pair with {var}")) for var, value in given]
        if not self._owned and self.component("operator") is None:
            self.operator = Expression(AnyIndex)
        for var, value in pairs:
            self.operator[len(self._owned)] = value
            self._owned.append(var)

    def pair_dual(self, variable: Any, constraint: Any) -> None:
        """Own a Var that equals the dual of a Constraint, d(objective)/d(right-hand side).

        Parameters
        ----------
        variable
            A Var, an indexed Var or a slice.
        constraint
            A Constraint. For an indexed Var, anything indexed like it, or a rule as in `pair`.

        Raises
        ------
        ModelError
            If a Var finds no Constraint. One that has no dual is refused at the solve.
        """
        variable, constraint = (
            Reference(given) if isinstance(given, IndexedComponent_slice) else given
            for given in (variable, constraint)
        )
        if not isinstance(variable, (Var, VarData)):
            raise ModelError(
                f"{self.name}.pair_dual() was given {variable} first, which is not a Var. "
                "Write pair_dual(variable, constraint)."
            )
        pairs = [(variable, constraint)]
        if variable.is_indexed():
            pairs = list(self._members(constraint, variable.items()))
        for var, row in pairs:
            if getattr(row, "ctype", None) is not Constraint or row.is_indexed():
                raise ModelError(
                    f"{self.name}.pair_dual() was given {row} for {var.name}, which is not one "
                    "Constraint, and so has no dual. Declare a Constraint, and pass that."
                )
        self.__dict__.setdefault("_duals", []).extend(pairs)

    def _members(self, source: Any, items: Iterable[tuple[Any, VarData]]) -> Iterator[Any]:
        is_rule = callable(source) and not hasattr(source, "is_indexed")
        leading: dict[int, tuple[Any, ...]] = {}  # what goes before an index of each length
        for index, variable in items:
            arguments = index if isinstance(index, tuple) else (index,)
            if is_rule:
                if len(arguments) not in leading:
                    is_alone = _accepts(source, arguments)
                    leading[len(arguments)] = () if is_alone else (self.parent_block(),)
                yield variable, source(*leading[len(arguments)], *arguments)
                continue
            try:
                yield variable, source[index]
            except (KeyError, IndexError, TypeError) as error:
                raise ModelError(
                    f"{self.name}.pair() found no expression for {variable.name}. Give an indexed "
                    "Var a rule, or an Expression or dict with the same indices."
                ) from error

    def _ownership(self) -> list[str]:
        pairs = [f"    {var.name} with operator[{k}]" for k, var in enumerate(self._owned)]
        pairs += [f"    {var.name} with the dual of {row.name}" for var, row in self._duals]
        return [f"VariationalInequality, owns:{'' if pairs else ' nothing'}", *pairs]


@declare_custom_block("Bifunction")
class BifunctionData(OwningBlock):
    """A term f(x, y) written out in full. It must vanish at y = x, and should be convex in y.

    >>> import pyomo.environ as pyo, pyomo_ep as ep
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 5))
    >>> m.f = ep.Bifunction()
    >>> y = m.f.trial(m.x)
    >>> m.f.define((m.x + y - 4) * (y - m.x))
    >>> _ = pyo.SolverFactory("ep").solve(m)
    >>> round(m.x.value, 9)
    2.0
    """

    def __init__(self, component: Any) -> None:
        super().__init__(component)
        self._trials: list[Any] = []  # parallel to _owned

    def trial(self, variable: Any) -> Any:
        """Take ownership of a Var, and return what stands for it in the second argument of f.

        The result is indexed like an indexed Var or a slice; another iterable gives a list.
        """
        if isinstance(variable, IndexedComponent_slice):
            variable = Reference(variable)
        if not isinstance(variable, (Var, VarData)):
            return [self.trial(var) for var in list(self._variables(variable, "trial"))]
        for owned, trial in zip(self._owned, self._trials):
            if owned is variable:
                return trial
        trial = Var(list(variable)) if variable.is_indexed() else Var()
        stem = (
            "slice" if variable.parent_block() is None else variable.parent_component().local_name
        )
        if not variable.is_indexed() and variable.index() is not None:
            stem = f"{stem}_{len(self._owned)}"
        self.add_component(unique_component_name(self, f"trial_{stem}"), trial)
        self._owned.append(
            variable if variable.parent_block() is not None else dict(variable.items())
        )
        self._trials.append(trial)
        return trial

    def define(self, expression: Any) -> None:
        """Set this block's term of f, replacing an earlier one."""
        expression = self._expression(expression, "as its bifunction")
        if self.component("term") is None:
            self.term = Expression()
        self.term.set_value(expression)

    def _pairs(self) -> Iterator[tuple[VarData, VarData]]:
        for owned, trial in zip(self._owned, self._trials):
            if trial.is_indexed():
                yield from ((owned[index], member) for index, member in trial.items())
            else:
                yield owned, trial

    def _ownership(self) -> list[str]:
        return [f"Bifunction, owns: {_names(var for var, _ in self._pairs())}"]


for _name in ("Player", "VariationalInequality", "Bifunction"):
    _component = globals()[_name]
    _component.__doc__ = _component._ComponentDataClass.__doc__
    ModelComponentFactory.register(_component.__doc__.splitlines()[0])(_component)
