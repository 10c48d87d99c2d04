"""The numerical problem and the tools to evaluate it. Nothing here imports Pyomo."""
