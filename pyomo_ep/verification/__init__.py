"""The verdict on a point, and the evidence for it. Nothing here imports Pyomo."""
