"""From a model to another Pyomo model."""
