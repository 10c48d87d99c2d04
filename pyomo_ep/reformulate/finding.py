"""Finding an outside solver by name, or saying how to install it."""

import contextlib
import importlib
import os
import shutil
import threading
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.opt import SolverFactory, UnknownSolver

_INSTALL = {
    "highs": "`pip install highspy`",
    "pounce": "`pip install pyomo-pounce`",
    "cyipopt": "`conda install -c conda-forge cyipopt`",
    "ipopt": (
        "`conda install -c conda-forge ipopt`, or `pip install idaes-pse` and then "
        "`idaes get-extensions`"
    ),
    "scip_": "`pip install pyscipopt`",
    "gurobi": "`pip install gurobipy`",
    "path": "a licensed `pathampl` executable on the PATH",
}
# Pyomo's temporary files and its capture of output are global, so one solver runs at a time.
one_at_a_time = threading.RLock()


class Unavailable(ValueError):
    """The message says how to install the solver."""


def is_new_style(solver: Any) -> bool:
    return isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)


def find_solver(choice: Any) -> Any:
    """From a name or a solver object."""
    solver, name = choice, str(getattr(choice, "name", choice))
    if isinstance(choice, str):
        importlib.import_module("pyomo.environ")
        if choice.startswith("pounce"):
            with contextlib.suppress(ImportError):
                importlib.import_module("pyomo_pounce")  # it registers itself
    with one_at_a_time, LoggingIntercept(module="pyomo"):  # Pyomo warns of a missing solver
        if isinstance(choice, str):
            solver = SolverFactory(choice)
            if choice in ("ipopt", "ipopt_v2") and not _is_available(solver):
                solver = SolverFactory(choice, **_ipopt_elsewhere())
        is_available = _is_available(solver)
    if not is_available:
        hints = [hint for key, hint in _INSTALL.items() if key in name]
        mend = f"Install it with {hints[0]}" if hints else "Check its name, and install it"
        raise Unavailable(
            f"The solver {name!r} is not available. {mend}; or use 'ep_ipopt', which is built in."
        )
    return solver


def is_installed(name: str) -> bool:
    try:
        find_solver(name)
    except Unavailable:
        return False
    return True


def _is_available(solver: Any) -> bool:
    if isinstance(solver, UnknownSolver):
        return False
    if is_new_style(solver):
        return bool(solver.available())
    return not hasattr(solver, "available") or bool(solver.available(False))


def _ipopt_elsewhere() -> dict[str, str]:
    """Pyomo remembers that it once found none, and does not look where IDAES installs it."""
    if "IDAES_DATA" in os.environ:
        idaes = Path(os.environ["IDAES_DATA"])
    elif os.name == "nt":
        idaes = Path(os.environ.get("LOCALAPPDATA", "~"), "idaes")
    else:
        idaes = Path("~", ".idaes")
    executable = shutil.which("ipopt") or shutil.which(
        "ipopt", path=os.path.expanduser(idaes / "bin")
    )
    return {"executable": executable} if executable else {}
