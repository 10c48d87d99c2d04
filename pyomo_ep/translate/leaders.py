"""Which models have an order of moves, and the refusal of the tools that cannot take one."""

from typing import Any

from pyomo.core.expr.visitor import identify_variables

from pyomo_ep.core.errors import ModelError
from pyomo_ep.modeling.blocks import PlayerData
from pyomo_ep.modeling.declarations import Declarations, Declared


class HasLeaders(ModelError):
    """The model is no simultaneous game. The tools that take leaders catch this."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. Solve such a model with SolverFactory('ep'), and examine it with ep.verify, "
            "ep.compare, ep.sweep, ep.sensitivity or 'ep.mcp'. The other solvers, ep.find_all, "
            "ep.gap, ep.gap_model, ep.diagnose and the plots of the gap cannot take it."
        )
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.cause,)


def refuse_leaders(found: Declarations) -> None:
    """Raise HasLeaders unless all blocks move at once, and no Var stands for a dual."""
    for declared in found.blocks:
        if declared.followers:
            raise HasLeaders(f"{declared.block.name} anticipates {declared.followers[0].name}")
        for var, constraint in declared.duals:
            raise HasLeaders(f"{var.name} is paired with the dual of {constraint.name}")
    for declared, condition in own_conditions(found)[:1]:
        raise HasLeaders(f"{condition.name} is a constraint of the player {declared.block.name}")
    if is_mpec(found):
        objective = found.outside.objectives[0]
        raise HasLeaders(f"{objective.name} is optimised subject to Complementarity conditions")


def is_mpec(found: Declarations) -> bool:
    """Whether it is a pyomo.mpec model with something to optimise, which is one leader."""
    has_goal = not all(goal.is_fixed() for goal in found.outside.objectives)
    return has_goal and bool(found.complementarities) and not found.blocks


def own_conditions(found: Declarations) -> list[tuple[Declared, Any]]:
    """Each Complementarity that is a constraint of the Player that holds it.

    One that uses a Var without an owner determines that Var, as it would outside the Player.
    """
    holders = [d for d in found.blocks if d.complementarities and isinstance(d.block, PlayerData)]
    if not holders:
        return []
    owner = {id(var): d.block for d in found.blocks for var in d.variables}
    conditions = []
    for declared in holders:
        moved = {id(block) for block in (declared.block, *declared.followers)}
        for condition in declared.complementarities:
            variables = [v for side in condition._args for v in identify_variables(side, False)]
            blocks = [owner.get(id(var)) for var in variables]
            if all(b is not None for b in blocks) and any(id(b) in moved for b in blocks):
                conditions.append((declared, condition))
    return conditions
