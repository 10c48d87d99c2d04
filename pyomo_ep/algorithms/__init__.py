"""One file a method, and the driver that they share. Nothing here imports Pyomo."""
