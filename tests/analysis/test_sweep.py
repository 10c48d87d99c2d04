import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import pandas
import pyomo.environ as pyo
import pytest
from games import cournot
from pyomo.common.collections import ComponentMap
from pytest import approx

import pyomo_ep as ep


def with_lambdas():
    m = cournot()
    m.floor = pyo.Param([1, 2], initialize=lambda m, i: 0, mutable=True)
    m.least = pyo.Constraint([1, 2], rule=lambda m, i: m.q[i] >= m.floor[i])
    return m


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.parametrize(
    "executor",
    [
        nullcontext,
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        dask_executor,
    ],
)
def test_rows_in_order_with_failures_among_them(executor):
    m = with_lambdas()
    scenarios = [
        ComponentMap([(m.cost, 4)]),
        {"floor": 11},
        {"nothing": 1},
        {"cost": "a"},
        {"floor": {1: 5}},
    ]
    scenarios += [{"cost": cost / 4} for cost in range(20)]
    with executor() as pool:
        table = ep.sweep(m, scenarios, executor=pool)
    assert [row["status"] for row in table[:5]] == [
        "optimal",
        "infeasible",
        "error",
        "error",
        "optimal",
    ]
    expected = [2, None, None, None, 2, *((10 - cost / 4) / 3 for cost in range(20))]
    assert [row["q[2]"] for row in table] == approx(expected)
    assert "nothing is not a mutable Param" in table[2]["message"]
    assert table[0]["firm[1].profit"] == approx(4) and table[4]["cost"] == 1
    assert m.cost.value == 1 and m.floor[1].value == 0 and m.q[1].value is None


def test_a_lost_worker_loses_only_its_scenario():
    class Unreliable(ThreadPoolExecutor):
        def submit(self, function, job, scenarios):
            is_lost = {"cost": 3} in scenarios
            return super().submit((lambda *_: 1 / 0) if is_lost else function, job, scenarios)

    with Unreliable(2) as pool:
        table = ep.sweep(cournot(), [{"cost": k} for k in range(20)], executor=pool)
    assert [row["scenario"] for row in table if row["status"] != "optimal"] == [3]


def test_labels_frames_outputs_and_options(capsys):
    m = cournot()
    table = ep.sweep(
        m, {"cheap": {"cost": 1}}, "ep_direct", outputs=[m.q[1]], progress=True, tol=1e-8
    )
    assert table[0]["scenario"] == "cheap" and "q[2]" not in table[0]
    assert "sweep" in capsys.readouterr().err
    frame = ep.sweep(m, pandas.DataFrame({"cost": [1, 4]})).to_pandas()
    assert frame["q[1]"].tolist() == approx([3, 2])
    with pytest.raises(ValueError, match="tool"):
        ep.sweep(m, [{}], tool=1)
