"""Comparative statics: the derivatives of a solution of the KKT system in its parameters."""
