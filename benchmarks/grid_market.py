"""A Cournot market on a grid with congested arcs. Demand is linear, so it has a potential."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_ep as ep

ARC_CAPACITY, CONVEXITY = 30.0, 0.01


@dataclass
class GridMarket:
    incidence: sparse.csr_array  # nodes by arcs: 1 at the head, -1 at the tail
    plants: np.ndarray
    markets: np.ndarray
    tolls: np.ndarray
    costs: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray

    @classmethod
    def draw(cls, side: int, firms: int, markets: int, seed: int = 0) -> "GridMarket":
        rng, line, eye = (
            np.random.default_rng(seed),
            sparse.eye_array(side, side - 1),
            sparse.eye_array(side),
        )
        line = sparse.eye_array(side, side - 1, k=-1) - line
        one_way = sparse.hstack([sparse.kron(eye, line, "csr"), sparse.kron(line, eye, "csr")])
        incidence, places = sparse.hstack([one_way, -one_way]).tocsr(), rng.permutation(side**2)
        sizes = (
            (0.1, 1, incidence.shape[1]),
            (2, 10, firms),
            (60, 100, markets),
            (0.5, 1.5, markets),
        )
        return cls(
            incidence,
            places[:firms],
            places[firms : firms + markets],
            *(rng.uniform(*s) for s in sizes),
        )

    def _deliveries(self, firm: int) -> sparse.csr_array:
        """Nodes by markets: what a unit sold takes from the market and adds at the plant."""
        nodes = sparse.eye_array(self.incidence.shape[0], format="csc")
        return (nodes[:, [self.plants[firm]] * len(self.markets)] - nodes[:, self.markets]).tocsr()

    def model(self) -> pyo.ConcreteModel:
        """With a balance at every node, so that one for each firm is redundant."""
        firms, markets, arcs = (
            range(len(data)) for data in (self.plants, self.markets, self.tolls)
        )
        m = pyo.ConcreteModel()
        m.tax = pyo.Param(initialize=0, mutable=True)
        m.sales = pyo.Var(firms, markets, domain=pyo.NonNegativeReals)
        m.flow = pyo.Var(firms, arcs, domain=pyo.NonNegativeReals)
        supply = [sum(m.sales[i, j] for i in firms) for j in markets]
        m.price = pyo.Expression(
            markets, rule=lambda m, j: float(self.intercepts[j]) - float(self.slopes[j]) * supply[j]
        )
        m.room = pyo.Constraint(
            arcs, rule=lambda m, a: (sum(m.flow[i, a] for i in firms) / ARC_CAPACITY) ** 4 <= 1
        )
        m.firm = ep.Player(firms)
        for i, firm in m.firm.items():
            sales, flows = [m.sales[i, j] for j in markets], [m.flow[i, a] for a in arcs]
            firm.controls(sales, flows)
            spent = (float(self.costs[i]) + m.tax) * sum(sales) + CONVEXITY * sum(sales) ** 2
            spent += sum(toll * flow for toll, flow in zip(self.tolls.tolist(), flows))
            firm.loss = pyo.Objective(expr=spent - sum(m.price[j] * sales[j] for j in markets))
            rows, own = sparse.hstack([self._deliveries(i), self.incidence]).tolil(), sales + flows
            firm.balance = pyo.ConstraintList()
            for columns, weights in zip(rows.rows, rows.data):
                firm.balance.add(sum(weight * own[k] for k, weight in zip(columns, weights)) == 0)
        return m

    def minimise_potential(self) -> np.ndarray:
        """The sales, by Ipopt on a model that suits it: no redundant rows, and load variables."""
        firms, (nodes, arcs) = len(self.plants), self.incidence.shape
        sales, flow, load = (
            ca.SX.sym("s", len(self.markets), firms),
            ca.SX.sym("f", arcs, firms),
            ca.SX.sym("l", arcs),
        )
        supply, output = ca.sum2(sales), ca.sum1(sales).T
        potential = ca.dot(ca.DM(self.slopes), supply**2 + ca.sum2(sales**2)) / 2 - ca.dot(
            ca.DM(self.intercepts), supply
        )
        potential += (
            ca.dot(ca.DM(self.costs), output)
            + CONVEXITY * ca.sumsqr(output)
            + ca.dot(ca.DM(self.tolls), load)
        )
        equalities = [ca.sum2(flow) - load]
        for i, plant in enumerate(self.plants):
            rows = sparse.hstack([self._deliveries(i), self.incidence]).tocsr()[
                np.arange(nodes) != plant
            ]
            equalities.append(ca.DM(sparse.csc_matrix(rows)) @ ca.vertcat(sales[:, i], flow[:, i]))
        equalities = ca.vertcat(*equalities)
        nlp = {
            "x": ca.veccat(sales, flow, load),
            "f": potential,
            "g": ca.vertcat(equalities, (load / ARC_CAPACITY) ** 4 - 1),
        }
        options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "mu_strategy": "adaptive"}
        ipopt, free = (
            ca.nlpsol("ipopt", "ipopt", nlp, {"ipopt": options, "print_time": False}),
            np.full(arcs, -np.inf),
        )
        lower = np.append(np.zeros(sales.numel() + flow.numel()), free)
        answer = ipopt(x0=1, lbx=lower, lbg=np.append(np.zeros(equalities.numel()), free), ubg=0)
        assert ipopt.stats()["success"]
        return answer["x"].full()[: sales.numel(), 0]
