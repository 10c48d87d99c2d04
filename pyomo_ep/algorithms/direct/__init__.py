"""DIRECT on the gap function, and its local search."""
