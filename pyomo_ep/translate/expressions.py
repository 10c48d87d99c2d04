"""From Pyomo's expression trees to a graph."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.expr import logical_expr, numeric_expr, relational_expr
from pyomo.core.expr.numvalue import check_if_numeric_type, native_numeric_types

from pyomo_ep.core.clock import Clock
from pyomo_ep.core.errors import ModelError
from pyomo_ep.core.graph import FUNCTIONS, ONE, Form, Graph, constant, scaled

Rule = Callable[[Graph, Any, list[Form]], Form]


def _unary(graph: Graph, node: Any, forms: list[Form]) -> Form:
    name = node.getname()
    if name == "sqrt":
        return graph.power(forms[0], constant(0.5))
    if name == "log10":
        return scaled(graph.apply("log", *forms), 1 / math.log(10))
    name = "fabs" if name == "abs" else name
    if name not in FUNCTIONS:
        raise _Unsupported(f"the function {name}")
    return graph.apply(name, *forms)


def _choice(graph: Graph, node: Any, forms: list[Form]) -> Form:
    condition, then, otherwise = forms
    opposite = graph.apply("eq", condition, {})
    branches = ((condition, then), (opposite, otherwise))
    return graph.add(graph.apply("if_else_zero", *branch) for branch in branches)


def _ordered(graph: Graph, node: Any, forms: list[Form]) -> Form:
    strict = node.strict if isinstance(node.strict, tuple) else (node.strict,) * (len(forms) - 1)
    links = [graph.apply("lt" if s else "le", a, b) for s, a, b in zip(strict, forms, forms[1:])]
    return reduce(graph.multiply, links)


# Subclasses, among them the NPV_ variants, take the rule of their nearest base.
_RULES: dict[type, Rule] = {
    nodes.SumExpression: lambda graph, _, forms: graph.add(forms),
    numeric_expr.NPV_SumExpression: lambda graph, _, forms: graph.add(forms),
    nodes.NegationExpression: lambda graph, _, forms: scaled(forms[0], -1.0),
    nodes.ProductExpression: lambda graph, _, forms: graph.multiply(*forms),
    nodes.DivisionExpression: lambda graph, _, forms: graph.divide(*forms),
    nodes.PowExpression: lambda graph, _, forms: graph.power(*forms),
    nodes.UnaryFunctionExpression: _unary,
    nodes.Expr_ifExpression: _choice,
    numeric_expr.MaxExpression: lambda graph, _, forms: reduce(
        lambda a, b: graph.apply("fmax", a, b), forms
    ),
    numeric_expr.MinExpression: lambda graph, _, forms: reduce(graph.minimum, forms),
    nodes.InequalityExpression: _ordered,
    nodes.RangedExpression: _ordered,
    nodes.EqualityExpression: lambda graph, _, forms: graph.apply("eq", *forms),
    relational_expr.NotEqualExpression: lambda graph, _, f: graph.negate(graph.apply("eq", *f)),
    logical_expr.AndExpression: lambda graph, _, forms: reduce(graph.multiply, forms),
    logical_expr.OrExpression: lambda graph, _, forms: reduce(graph.either, forms),
    logical_expr.NotExpression: lambda graph, _, forms: graph.negate(forms[0]),
    logical_expr.XorExpression: lambda graph, _, forms: graph.negate(graph.apply("eq", *forms)),
    logical_expr.EquivalenceExpression: lambda graph, _, forms: graph.apply("eq", *forms),
    logical_expr.ImplicationExpression: lambda graph, _, forms: graph.apply("le", *forms),
}


class _Unsupported(Exception):
    pass


def _rule_for(node: Any) -> Rule:
    for base in type(node).__mro__:
        if base in _RULES:
            return _RULES[base]
    if isinstance(node, nodes.ExternalFunctionExpression):
        raise _Unsupported(f"the ExternalFunction {node.getname()}")
    raise _Unsupported(f"a {type(node).__name__}")


class Reader:
    """Reads expressions into one graph. A subexpression is read once, however often it is used.

    `variable(var, component)` gives the form of a Var that is not fixed.
    """

    def __init__(self, graph: Graph, variable: Callable[[Any, Any], Form], clock: Clock) -> None:
        self.graph, self._clock = graph, clock
        self.parameters: list[Any] = []  # mutable Params and fixed Vars
        self.parameter_nodes: list[int] = []
        self.variables: list[Any] = []  # those that are not fixed, in order of appearance
        self.named: list[tuple[Any, Any]] = []  # each named expression, with what it held
        self._variable = variable
        self._forms: dict[int, Form] = {}
        self._roots: list[Any] = []  # kept alive, as ids are the keys of _forms
        self._component: Any = None

    def stand_in(self, leaf: Any, form: Form) -> None:
        self._forms[id(leaf)] = form

    def read(self, expression: Any, component: Any) -> Form:
        """The form of an expression. `component` is named in errors."""
        self._clock.check()
        self._roots.append(expression)
        self._component = component
        try:
            form = self._known(expression)
            return self._walk(expression) if form is None else form
        except _Unsupported as error:
            raise ModelError(
                f"{component} contains {error}, which pyomo_ep cannot differentiate or bound. "
                "Write it with Pyomo's arithmetic and intrinsic functions."
            ) from None

    def _walk(self, root: Any) -> Form:
        # An explicit stack, so that depth is no limit.
        stack: list[tuple[Any, Any, list[Form]]] = [(root, self._arguments(root), [])]
        while True:
            node, arguments, forms = stack[-1]
            for argument in arguments:
                form = self._known(argument)
                if form is None:
                    stack.append((argument, self._arguments(argument), []))
                    break
                forms.append(form)
            else:
                stack.pop()
                if node.is_named_expression_type():
                    form = forms[0]
                else:
                    form = _rule_for(node)(self.graph, node, forms)
                self._forms[id(node)] = form
                if not stack:
                    return form
                stack[-1][2].append(form)

    def _arguments(self, node: Any) -> Any:
        if not node.is_named_expression_type():
            _rule_for(node)
            return iter(node.args)
        if node.expr is None:
            raise ModelError(
                f"{self._component} uses {node.name}, which has no expression. Give it one."
            )
        self.named.append((node, node.expr))
        return iter((node.expr,))

    def _known(self, node: Any) -> Form | None:
        """The form of a leaf, a monomial or a node that was read before."""
        form = self._forms.get(id(node))
        if form is not None:
            return form
        kind = type(node)
        if kind in native_numeric_types or kind is bool:
            return self._number(node)
        if kind is nodes.MonomialTermExpression and type(node.arg(0)) in native_numeric_types:
            factor, variable = node.args
            return scaled(self._known(variable) or {}, self._number(factor).get(ONE, 0.0))
        if not hasattr(node, "is_expression_type"):
            if check_if_numeric_type(node):
                return self._number(node)
            raise _Unsupported(f"the {kind.__name__} {node!r}")
        if node.is_expression_type():
            return None
        form = self._forms[id(node)] = self._leaf(node)
        return form

    def _number(self, number: Any) -> Form:
        if not math.isfinite(number):
            raise ModelError(
                f"{self._component} contains the number {number}, probably from a Param with "
                "missing data. Give every Param a finite value."
            )
        return constant(float(number))

    def _leaf(self, leaf: Any) -> Form:
        if getattr(leaf, "is_indexed", bool)():
            raise ModelError(f"{self._component} uses {leaf} without an index. Give it one.")
        if leaf.is_variable_type() and not leaf.fixed:
            if not leaf.is_numeric_type():
                raise _Unsupported(f"the discrete variable {leaf}")
            self.variables.append(leaf)
            return self._variable(leaf, self._component)
        if not hasattr(leaf, "parent_component"):  # a constant, or a unit, which counts as 1
            return self._number(leaf() if leaf.is_constant() else 1.0)
        self.parameters.append(leaf)
        self.parameter_nodes.append(self.graph.append("p"))
        return {self.parameter_nodes[-1]: 1.0}
