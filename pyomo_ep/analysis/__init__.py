"""What users call on a model, apart from the solvers."""
