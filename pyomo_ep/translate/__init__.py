"""From a Pyomo model to the numerical problem, and back."""
