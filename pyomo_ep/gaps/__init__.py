"""The gap function and its subproblems. Nothing here imports Pyomo."""
