"""Reductions of a problem, each with its way back. Nothing here imports Pyomo."""
