"""Applied games in their own units, each with a single optimisation that has the same answer.

Each function draws a model of about `size` variables, with no starting values: the game, or with
`is_game=False` the optimisation. `m.answer` lists quantities that the two must share.
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_ep as ep

POSITIVE = pyo.NonNegativeReals


def _agents(index, is_game: bool):
    return ep.Player(index) if is_game else pyo.Block(index)


def _clear(m, is_game: bool, prices, surpluses) -> None:
    """Markets: a price for each surplus in the game, and a constraint in the optimisation."""
    if is_game:
        m.market = ep.VariationalInequality()
        for price, surplus in zip(prices, surpluses):
            m.market.pair(price, surplus)
    else:
        m.market = pyo.Constraint(range(len(surpluses)), rule=lambda _, k: surpluses[k] >= 0)


def hydro(size: int, rng, is_game: bool):
    """Price takers with reservoirs and thermal plants, under one emission cap. MW and EUR."""
    hours = range(size // 10)
    day = np.sin(2 * np.pi * np.array(hours) / 24)
    load = (9000 + 2500 * day + rng.normal(0, 400, len(hours))).tolist()
    m = pyo.ConcreteModel()
    m.price, m.permit = pyo.Var(hours, domain=POSITIVE), pyo.Var(domain=POSITIVE)
    m.dam, m.plant = _agents(range(3), is_game), _agents(range(3), is_game)
    for dam in m.dam.values():
        inflow = rng.gamma(4, rng.uniform(100, 250), len(hours)).tolist()
        dam.output = pyo.Var(hours, bounds=(0, 2500))
        dam.level = pyo.Var(hours, bounds=(0, rng.uniform(1e4, 1e5)))
        dam.water = pyo.ConstraintList()
        for t in hours:
            before = dam.level[(t - 1) % len(hours)]
            dam.water.add(dam.level[t] <= before + inflow[t] - dam.output[t])
        if is_game:
            dam.loss = pyo.Objective(expr=-sum(m.price[t] * dam.output[t] for t in hours))
    cost = emitted = 0
    technologies = (25, 1.0, 150e3), (55, 0.4, 85e3), (90, 0.6, 45e3)  # EUR/MWh, t/MWh, EUR/MW/year
    for plant, (fuel, dirt, annuity) in zip(m.plant.values(), technologies):
        plant.output, plant.size = pyo.Var(hours, domain=POSITIVE), pyo.Var(domain=POSITIVE)
        plant.limit = pyo.Constraint(hours, rule=lambda plant, t: plant.output[t] <= plant.size)
        energy = sum(plant.output.values())
        spent = fuel * energy + annuity * len(hours) / 8760 * plant.size
        cost, emitted = cost + spent, emitted + dirt * energy
        if is_game:
            sales = sum(m.price[t] * plant.output[t] for t in hours)
            plant.loss = pyo.Objective(expr=spent + m.permit * dirt * energy - sales)
    units = [*m.dam.values(), *m.plant.values()]
    surpluses = [sum(unit.output[t] for unit in units) - load[t] for t in hours]
    _clear(m, is_game, [*m.price.values(), m.permit], [*surpluses, 0.5 * sum(load) - emitted])
    if not is_game:
        m.cost = pyo.Objective(expr=cost)
    m.answer = [cost]
    return m


def grain(size: int, rng, is_game: bool):
    """Spatial prices, in pyomo.mpec: each region ships to eight others. Tonnes and USD."""
    regions = range(size // 10)
    harvest, eaten = rng.lognormal(13, 1, (2, len(regions))).tolist()
    steps = (-8, -4, -2, -1, 1, 2, 4, 8)
    routes = {
        (r, (r + k) % len(regions)): abs(k) * rng.uniform(4, 12) for r in regions for k in steps
    }
    m = pyo.ConcreteModel()
    m.shipped = pyo.Var(list(routes), domain=POSITIVE)
    m.grown = pyo.Var(regions, domain=POSITIVE)
    net = [m.grown[r] for r in regions]
    for (origin, end), flow in m.shipped.items():
        net[origin], net[end] = net[origin] - flow, net[end] + flow
    m.answer = list(m.grown.values())
    if not is_game:
        m.used = pyo.Var(regions, domain=POSITIVE)
        _clear(m, is_game, [], [net[r] - m.used[r] for r in regions])
        farming = sum(200 / 3 * harvest[r] * (m.grown[r] / harvest[r]) ** 3 for r in regions)
        benefit = sum(200 * eaten[r] * pyo.log(m.used[r]) for r in regions)
        freight = sum(rate * m.shipped[route] for route, rate in routes.items())
        m.cost = pyo.Objective(expr=farming + freight - benefit)
        return m
    m.price = price = pyo.Var(regions, domain=POSITIVE)

    def pair(var, excess):
        def rule(_, *k):
            return complements(var[k] >= 0, excess(*k) >= 0)

        return Complementarity(var.index_set(), rule=rule)

    m.farming = pair(m.grown, lambda r: 200 * (m.grown[r] / harvest[r]) ** 2 - price[r])
    m.trading = pair(m.shipped, lambda a, b: price[a] + routes[a, b] - price[b])
    m.clearing = pair(price, lambda r: net[r] - 200 * eaten[r] / price[r])
    return m


def fisher(size: int, rng, is_game: bool):
    """Buyers with CES tastes spend budgets on 20 goods. Eisenberg and Gale's is the optimum."""
    buyers, goods = range(size // 20), range(20)
    budget = rng.lognormal(10, 0.7, len(buyers)).tolist()
    stock = (len(buyers) * rng.lognormal(4, 1, len(goods))).tolist()
    m = pyo.ConcreteModel()
    m.price, m.buyer, welfare = pyo.Var(goods, domain=POSITIVE), _agents(buyers, is_game), 0
    for i, buyer in m.buyer.items():
        buyer.x = x = pyo.Var(goods, domain=POSITIVE)
        rho, taste = rng.uniform(0.2, 0.6), rng.uniform(0.5, 2, len(goods)).tolist()
        utility = pyo.log(sum(taste[g] * x[g] ** rho for g in goods)) / rho
        welfare += budget[i] * utility
        if is_game:
            buyer.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
            buyer.budget = pyo.Constraint(expr=sum(m.price[g] * x[g] for g in goods) <= budget[i])
    unsold = [stock[g] - sum(buyer.x[g] for buyer in m.buyer.values()) for g in goods]
    _clear(m, is_game, m.price.values(), unsold)
    if not is_game:
        m.welfare = pyo.Objective(expr=welfare, sense=pyo.maximize)
    m.answer = list(m.buyer[0].x.values())
    return m


def bandwidth(size: int, rng, is_game: bool):
    """Each user, a player with one variable, sends over three links that it shares. Mbit/s."""
    users, links = range(size), size // 10
    worth, capacity = rng.uniform(1, 20, size).tolist(), rng.choice([100, 1000, 10_000], links)
    m, sent = pyo.ConcreteModel(), [[] for _ in range(links)]
    m.user = _agents(users, is_game)
    for i, user in m.user.items():
        user.rate = pyo.Var(domain=POSITIVE)
        for link in (i // 10 + rng.choice(20, 3, replace=False)) % links:
            sent[link].append(user.rate)
        if is_game:
            user.gain = pyo.Objective(expr=worth[i] * pyo.log(user.rate), sense=pyo.maximize)
    m.link = pyo.Constraint(range(links), rule=lambda _, k: sum(sent[k]) <= int(capacity[k]))
    m.answer = [user.rate for user in m.user.values()]
    if not is_game:
        m.cost = pyo.Objective(expr=-sum(w * pyo.log(rate) for w, rate in zip(worth, m.answer)))
    return m


def torsion(size: int, rng, is_game: bool):
    """The stress function of a twisted elastic-plastic bar, 10 cm wide. Pascals and metres."""
    side = round(size**0.5)
    h, twist = 0.1 / (side + 1), 2 * 80e9 * rng.uniform(0.05, 0.15)

    def plastic(_, i, j):
        most = 2e8 * h * min(i + 1, j + 1, side - i, side - j)
        return -most, most

    m = pyo.ConcreteModel()
    m.stress = pyo.Var(range(side), range(side), bounds=plastic)
    m.answer = [sum(m.stress.values())]

    def at(i, j):
        return m.stress[i, j] if min(i, j) >= 0 and max(i, j) < side else 0

    def imbalance(i, j):
        around = at(i - 1, j) + at(i + 1, j) + at(i, j - 1) + at(i, j + 1)
        return 4 * at(i, j) - around - twist * h**2

    if is_game:
        m.bar = ep.VariationalInequality()
        m.bar.pair(m.stress, imbalance)
    else:
        cells = itertools.product(range(-1, side), repeat=2)
        strain = sum(
            (at(i, j) - at(i + 1, j)) ** 2 + (at(i, j) - at(i, j + 1)) ** 2 for i, j in cells
        )
        m.energy = pyo.Objective(expr=strain / 2 - twist * h**2 * m.answer[0])
    return m


def convoy(size: int, rng, is_game: bool):
    """Ships in line steer against a current, and stay 300 m apart. Not convex; SI units."""
    ships, steps, dt = range(max(size // 120, 2)), range(30), 20
    m, costs = pyo.ConcreteModel(), []
    m.ship = _agents(ships, is_game)
    for i, ship in m.ship.items():
        ship.east, ship.north = (pyo.Var(range(len(steps) + 1)) for _ in range(2))
        ship.speed, ship.course = pyo.Var(steps, bounds=(2, 12)), pyo.Var(steps, bounds=(-1, 1))
        ship.east[0].fix(-400 * i)
        ship.north[0].fix(rng.uniform(-150, 150))
        ship.motion, cruise = pyo.ConstraintList(), rng.uniform(6.7, 7.3)
        for t in steps:
            run = dt * ship.speed[t]
            ship.motion.add(ship.east[t + 1] == ship.east[t] + run * pyo.cos(ship.course[t]))
            drift = run * pyo.sin(ship.course[t]) + dt * 0.5
            ship.motion.add(ship.north[t + 1] == ship.north[t] + drift)
        effort = sum((ship.speed[t] - cruise) ** 2 + 50 * ship.course[t] ** 2 for t in steps)
        costs.append(effort + sum((north / 20) ** 2 for north in ship.north.values()))
        if is_game:
            ship.cost = pyo.Objective(expr=costs[-1])
    m.apart = pyo.ConstraintList()
    for (ahead, behind), t in itertools.product(itertools.pairwise(m.ship.values()), steps):
        east, north = (
            ahead.east[t + 1] - behind.east[t + 1],
            ahead.north[t + 1] - behind.north[t + 1],
        )
        m.apart.add(east**2 + north**2 >= 300**2)
    m.answer = []  # there are many equilibria, as there are many local optima
    if not is_game:
        m.cost = pyo.Objective(expr=sum(costs))
    return m


# With the solver of each optimisation.
FAMILIES = {
    hydro: "highs",
    grain: "ep_ipopt",
    fisher: "ep_ipopt",
    bandwidth: "ep_ipopt",
    torsion: "ep_ipopt",
    convoy: "ep_ipopt",
}
