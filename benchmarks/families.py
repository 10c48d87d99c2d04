"""The random problems of sections 5 and 6 of the DIRECT paper, and those of the descent paper."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_ep as ep

# The largest amplitude and frequency of the waves, and whether there is a term Q y.
FAMILIES = {
    "affine VI": (0, 0, False),
    "trig VI": (4, 2, False),
    "affine EP": (0, 0, True),
    "trig EP": (4, 2, True),
    "hard VI": (40, 20, False),
}


def dot(row, x):
    return sum(a * v for a, v in zip(row.tolist(), x) if a)


@dataclass
class Instance:
    """F(x, y) = P x + Q y + r + w sin(v x) on a box."""

    P: np.ndarray
    Q: np.ndarray
    r: np.ndarray
    w: np.ndarray
    v: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def draw(cls, family: str, n: int, seed: int) -> "Instance":
        amplitude, frequency, has_q = FAMILIES[family]
        u = np.random.default_rng(seed).uniform
        P, r, lower, upper = u(0, 3, (n, n)), u(-2, 2, n), u(-2, 0, n), u(1, 3, n)
        w, v, root = u(0, amplitude, n), u(0, frequency, n), u(0, 1, (n, n))
        # The paper asks for a semidefinite Q with entries in [0, 5], and does not say how.
        return cls(P, has_q * 5 * root @ root.T / (root @ root.T).max(), r, w, v, lower, upper)

    @property
    def centre(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    def _variables(self):
        m, bounds = pyo.ConcreteModel(), list(zip(self.lower.tolist(), self.upper.tolist()))
        m.x = pyo.Var(
            range(len(bounds)),
            bounds=lambda _, j: bounds[j],
            initialize=dict(enumerate(self.centre.tolist())),
        )
        x = list(m.x.values())
        waves = [
            w * pyo.sin(v * own) if w else 0
            for w, v, own in zip(self.w.tolist(), self.v.tolist(), x)
        ]
        return m, [dot(row, x) + r + wave for row, r, wave in zip(self.P, self.r.tolist(), waves)]

    def model(self):
        m, operator = self._variables()
        if self.Q.any():
            m.f = ep.Bifunction()
            y = m.f.trial(m.x)
            m.f.define(
                sum((operator[j] + dot(self.Q[j], y.values())) * (y[j] - m.x[j]) for j in m.x)
            )
        else:
            m.f = ep.VariationalInequality()
            m.f.pair(m.x, operator)
        return m

    def mpec_model(self):
        """As a user of pyomo.mpec writes a VI."""
        m, operator = self._variables()
        m.pairs = Complementarity(
            list(m.x),
            rule=lambda m, j: complements(
                pyo.inequality(m.x[j].lb, m.x[j], m.x[j].ub), operator[j]
            ),
        )
        m.nothing = pyo.Objective(expr=0)
        return m

    def operator(self, x):
        return (self.P + self.Q) @ x + self.r + self.w * np.sin(self.v * x)

    def natural_residual(self, x):
        return x - np.clip(x - self.operator(x), self.lower, self.upper)

    def natural_jacobian(self, x):
        slopes = self.P + self.Q + np.diag(self.w * self.v * np.cos(self.v * x))
        target = x - self.operator(x)
        return np.where(
            ((self.lower < target) & (target < self.upper))[:, None], slopes, np.eye(len(x))
        )

    def is_solution(self, x) -> bool:
        """The one test that judges every solver."""
        return bool(np.abs(self.natural_residual(np.asarray(x, float))).max() <= 1e-6)

    def gap(self, x) -> float:
        """Of a VI, at alpha = 1."""
        value = self.P @ x + self.r + self.w * np.sin(self.v * x)
        step = np.minimum(np.maximum(x - value, self.lower), self.upper) - x
        return -step @ (value + step / 2)


def quadratic_game(n: int, seed: int) -> Instance:
    """With the operator A x + b: player i minimises x_i (A x + b)_i - A_ii x_i**2 / 2."""
    u = np.random.default_rng(seed).uniform
    root, skew, zeros = u(-1, 1, (n, n)), np.triu(u(-1, 1, (n, n)), 1), np.zeros(n)
    A = root.T @ root + 1e-4 * np.eye(n) + skew - skew.T
    return Instance(A, 0 * A, u(-1, 1, n), zeros, zeros, zeros - 1, zeros + 1)


def as_game(game: Instance, start: np.ndarray):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), bounds=(-1, 1), initialize=dict(enumerate(start.tolist())))
    m.player = ep.Player(list(m.x))
    for i, row in enumerate(game.P - np.diag(game.P.diagonal()) / 2):
        m.player[i].controls(m.x[i])
        m.player[i].cost = pyo.Objective(expr=m.x[i] * (dot(row, m.x.values()) + float(game.r[i])))
    return m
