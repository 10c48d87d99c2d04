"""Boxes in the space of the KKT unknowns, each with the roles that its unknowns may still play."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array

# An unknown is at its lower bound, at its upper bound, or free with a value of 0.
LOWER, FREE, UPPER = 1, 2, 4


@dataclass(frozen=True)
class Boxes:
    """A row for each box. `roles` holds the union of the flags that are still possible."""

    lower: Array
    upper: Array
    roles: Array

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Any) -> "Boxes":
        return Boxes(self.lower[chosen], self.upper[chosen], self.roles[chosen])

    @property
    def undecided(self) -> Array:
        return self.roles & (self.roles - 1) != 0

    @property
    def free(self) -> Array:
        return self.roles == FREE

    @staticmethod
    def around(lower: Array, upper: Array) -> "Boxes":
        """Regions of x alone, which are reported and not searched."""
        return Boxes(lower, upper, np.zeros(lower.shape, np.int8))

    @staticmethod
    def join(parts: list["Boxes"]) -> "Boxes":
        fields = zip(*((part.lower, part.upper, part.roles) for part in parts))
        return Boxes(*map(np.concatenate, fields))
