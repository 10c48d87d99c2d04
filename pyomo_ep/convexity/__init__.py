"""Proofs and tests of convexity. Nothing here imports Pyomo."""
