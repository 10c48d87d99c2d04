"""The errors that pyomo_ep raises."""


class ModelError(ValueError):
    """A model is malformed or unsupported. The message names the component, cause and mend."""


class SubproblemError(RuntimeError):
    """The solver of a subproblem failed, or returned a point that cannot be right."""
