"""Descent on the gap function, with and without a penalty."""
