"""Pyomo's solver protocol. The numerical libraries are imported at the first solve."""
