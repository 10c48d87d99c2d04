"""Gap functions, their subproblems and verification. Nothing here imports Pyomo."""
