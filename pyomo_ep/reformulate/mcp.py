"""A model's KKT system, written as pyomo.mpec Complementarity components."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from pyomo import core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.numeric_expr import MonomialTermExpression
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.mpec import Complementarity, complements

from pyomo_ep.core.arrays import quiet
from pyomo_ep.core.kkt import conditions, kkt_system
from pyomo_ep.modeling.declarations import collect
from pyomo_ep.reformulate.writer import write
from pyomo_ep.translate.translation import translate


def _conditions(pairs: dict[str, Any]) -> Any:
    return Complementarity(list(pairs), rule=partial(_pair, pairs))


def _pair(pairs: dict[str, Any], block: Any, name: str) -> Any:
    return pairs[name]


@quiet
def write_mcp(model: Any) -> None:
    """Adds the block `kkt`, and deactivates what it replaces."""
    translation, found = translate(model), collect(model)
    problem, structure = translation.problem(), translation.structure
    system, n, m = kkt_system(problem), structure.n, structure.m
    start = system.point(problem.start, translation.multipliers_for(problem))
    columns, rows = translation.columns, translation.row_names()
    names = translation.column_names()
    kinks = [f"kink[{k}]" for k in range(len(start) - n - m)]

    kkt = pyo.Block(concrete=True)
    kkt.multiplier = pyo.Var(rows)
    kkt.auxiliary = pyo.Var([c.name for c in columns if c.var is None] + kinks)
    kkt.upper_multiplier = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0)
    unknowns = [kkt.auxiliary[c.name] if c.var is None else c.var for c in columns]
    unknowns += [*kkt.multiplier.values(), *(kkt.auxiliary[name] for name in kinks)]
    limits = []
    for j, var in enumerate(unknowns):
        lower, upper = (
            float(b) if np.isfinite(b) else None for b in (system.lower[j], system.upper[j])
        )
        if j >= n or columns[j].var is None:
            var.bounds = lower, upper
            var.set_value(float(start[j]), skip_validation=True)
        elif not columns[j].binding:  # the Var's own bounds, which may hold mutable Params
            lower, upper = (
                None if lower is None else var.lower,
                None if upper is None else var.upper,
            )
        limits.append((lower, upper))
    kkt_conditions = conditions(structure)
    symbols = ca.vertcat(kkt_conditions.z, structure.p)
    values = write(kkt_conditions.values, symbols, [*unknowns, *translation.parameters], kkt)

    # Ranges crash mpec.nl, so a variable with two bounds gets a multiplier for the upper one.
    pairs: dict[str, dict[str, Any]] = {"stationarity": {}, "feasibility": {}, "upper_bound": {}}
    for j, (name, var, value) in enumerate(zip([*names, *rows, *kinks], unknowns, values)):
        lower, upper = limits[j]
        if not is_potentially_variable(value):
            value = value + MonomialTermExpression((0, var))  # Pyomo refuses a constant condition
        if lower is not None and upper is not None:
            value = value + kkt.upper_multiplier[name]
            pairs["upper_bound"][name] = complements(
                upper - var >= 0, kkt.upper_multiplier[name] >= 0
            )
        if lower is not None:
            pair = complements(value >= 0, var >= lower)
        elif upper is not None:
            pair = complements(-value >= 0, upper - var >= 0)
        else:
            pair = complements(value == 0, var)
        pairs["feasibility" if n <= j < n + m else "stationarity"][name] = pair
    for title, members in pairs.items():
        kkt.add_component(title, _conditions(members))
    duals = translation.duals(np.array(list(kkt.multiplier.values()), object))
    kkt.shadow_price = pyo.Expression(
        [c.name for c in duals], rule={c.name: e for c, e in duals.items()}
    )

    model.add_component(unique_component_name(model, "kkt"), kkt)
    for declared in (*found.blocks, found.outside):
        for component in (*declared.objectives, *declared.constraints):
            component.deactivate()
    for condition in found.complementarities:
        condition.deactivate()
    for declared in found.blocks:
        declared.block._exported = True
