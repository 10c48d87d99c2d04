"""A model written with pyomo.mpec, as a variational inequality over a box.

A condition whose bounded side is a plain Var pairs that Var with its other side. Any other
condition gets a helper variable and an equation. Equations are then matched to the Vars left over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import is_fixed

from pyomo_ep.core.errors import ModelError
from pyomo_ep.core.graph import Form, Graph, scaled
from pyomo_ep.core.views import NOBODY
from pyomo_ep.translate.assembly import Assembly, Column, Term


@dataclass(frozen=True)
class _Side:
    """lower <= body <= upper, with None for no bound."""

    lower: Any
    body: Any
    upper: Any

    @property
    def bounds(self) -> int:
        return (self.lower is not None) + (self.upper is not None)


def _side(expression: Any, condition: Any) -> _Side:
    if isinstance(expression, bool):
        raise ModelError(
            f"One side of {condition.name} is the constant {expression}. "
            "Replace the condition by what it implies."
        )
    if isinstance(expression, nodes.RangedExpression):
        return _Side(*expression.args)
    if not isinstance(expression, nodes.InequalityExpression):
        return _Side(None, expression, None)
    left, right = expression.args
    if not nodes.numvalue.is_potentially_variable(left):
        return _Side(left, right, None)
    if not nodes.numvalue.is_potentially_variable(right):
        return _Side(None, left, right)
    return _Side(0, right - left, None)


def add_complementarity(assembly: Assembly, conditions: list[Any], plain: list[Any]) -> None:
    """Add one VI term for the Complementarity `conditions` and the `plain` constraints."""
    term = Term("vi", "the complementarity conditions")
    assembly.terms.append(term)
    equations: list[tuple[Any, Form]] = []
    for constraint in plain:
        if not constraint.equality:
            raise ModelError(
                f"The inequality {constraint.name} is unmatched: the model is not square. "
                "Give it a multiplier in a Complementarity, or declare the problem with ep blocks."
            )
        _, body, target = constraint.to_bounded_expression()
        equations.append((constraint, _difference(assembly, body, target, constraint)))
    for condition in conditions:
        equations += _add_condition(assembly, term, condition)
    leftover = [column for column in assembly.columns if column.block == NOBODY]
    for column, form in _match(assembly.graph, term, equations, leftover):
        _pair(assembly, term, column, _Side(None, None, None), form)


def _difference(assembly: Assembly, left: Any, right: Any, component: Any) -> Form:
    read = assembly.reader.read
    return assembly.graph.subtract(read(left, component), read(right, component))


def _pair(assembly: Assembly, term: Term, column: Column, side: _Side, form: Form) -> None:
    column.block, column.binding = len(assembly.terms) - 1, (side.lower, side.upper)
    term.pairs.append((column, form))


def _add_condition(assembly: Assembly, term: Term, condition: Any) -> list[tuple[Any, Form]]:
    for expression in condition._args:
        if isinstance(expression, nodes.EqualityExpression):
            for other in condition._args:  # Pyomo ignores this side, but its Var is an unknown
                if getattr(other, "is_variable_type", bool)():
                    assembly.reader.read(other, condition)
            left, right = expression.args
            return [(condition, _difference(assembly, left, right, condition))]
    sides = [_side(expression, condition) for expression in condition._args]
    is_range = any(side.bounds == 2 for side in sides)
    if sum(side.bounds for side in sides) != 2 or (
        is_range and not all(is_fixed(b) for s in sides if s.bounds for b in (s.lower, s.upper))
    ):
        raise ModelError(
            f"{condition.name} needs exactly two constant bounds, and a Var's own do not count. "
            "Write complements(x >= 0, F >= 0) or complements(inequality(a, x, b), F)."
        )

    def is_plain(side: _Side) -> bool:
        return bool(side.bounds) and getattr(side.body, "is_variable_type", bool)()

    def is_available(side: _Side) -> bool:
        return is_plain(side) and not side.body.fixed and assembly.column(side.body).block == NOBODY

    held, other = sorted(sides, key=lambda s: (not is_available(s), not is_plain(s), -s.bounds))
    if is_plain(held) and held.body.fixed:  # as in GAMS, fixing a Var drops its condition
        assembly.reader.read(held.body, condition)
        return []
    if is_range:
        form = assembly.reader.read(other.body, condition)
    else:
        above, below = (
            (other.body, other.lower) if other.upper is None else (other.upper, other.body)
        )
        form = scaled(
            _difference(assembly, above, below, condition), 1 if held.upper is None else -1
        )
    if is_available(held):
        _pair(assembly, term, assembly.column(held.body), held, form)
        return []
    helper = assembly.new_column(None, NOBODY)
    body = assembly.reader.read(held.body, condition)
    helper.source, helper.helper_body = condition, assembly.graph.node(body)
    _pair(assembly, term, helper, held, form)
    return [(condition, assembly.graph.subtract(body, {helper.x: 1.0}))]


def _slopes(graph: Graph, forms: list[Form], columns: list[Column]) -> Any:
    """A sparse matrix of linear coefficients, with 1 for a variable that enters nonlinearly."""
    from scipy.sparse import dok_array

    position = {column.x: k for k, column in enumerate(columns)}
    matrix = dok_array((len(forms), len(columns)))
    for row, form in enumerate(forms):
        for node, weight in form.items():
            inner = graph.args[node] if graph.ops[node] == "sum" else {}
            for leaf in graph.below([node]):
                if leaf in position:
                    matrix[row, position[leaf]] = weight * inner.get(leaf, 1.0)
    return matrix.tocsr()


def _match(
    graph: Graph, term: Term, equations: list[tuple[Any, Form]], leftover: list[Column]
) -> list[tuple[Column, Form]]:
    """Any matching has the same solutions, but one that restores a KKT system solves best."""
    if not (equations and leftover):
        _refuse_unmatched([name for name, _ in equations], leftover)
        return []
    from scipy.sparse.csgraph import maximum_bipartite_matching

    forms = [form for _, form in equations]
    direct = _slopes(graph, forms, leftover)
    # A multiplier is absent from its constraint, and shows in the rows of that one's variables.
    mirror = _slopes(graph, forms, [column for column, _ in term.pairs]) @ _slopes(
        graph, [form for _, form in term.pairs], leftover
    )
    affinity = (direct - mirror).tocoo()
    partner: dict[int, int] = {}
    taken = set()
    for k in np.argsort(-np.abs(affinity.data), kind="stable"):
        row, column = int(affinity.row[k]), int(affinity.col[k])
        if row not in partner and column not in taken:
            partner[row] = column
            taken.add(column)
    if len(forms) != len(leftover):
        best = maximum_bipartite_matching((abs(direct) + abs(mirror)).tocsr(), perm_type="column")
        _refuse_unmatched(
            [name for (name, _), column in zip(equations, best) if column < 0],
            [leftover[k] for k in np.setdiff1d(range(len(leftover)), best)],
        )
    spare = iter(sorted(set(range(len(leftover))) - taken))
    signs = affinity.tocsr()
    chosen = [partner[row] if row in partner else next(spare) for row in range(len(forms))]
    return [
        (leftover[column], scaled(forms[row], -1.0 if signs[row, column] < 0 else 1.0))
        for row, column in enumerate(chosen)
    ]


def _refuse_unmatched(equations: list[Any], columns: list[Column]) -> None:
    def listing(what: str, names: list[str]) -> list[str]:
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        return [f"{what}: {', '.join(names[:10])}{more}"] if names else []

    faults = listing("Equations without a variable", [equation.name for equation in equations])
    faults += listing("Variables without a condition", [column.name for column in columns])
    if faults:
        raise ModelError(
            f"The complementarity model is not square. {'. '.join(faults)}. Every variable that "
            "is not fixed needs one Complementarity or equality, or an ep block that owns it."
        )
