import threading
import time
from concurrent.futures import CancelledError

import pytest
import torch

import poml
from poml import envs
from poml.policies import Sigmoid
from poml.solvers.context import Context
from tests.helpers import MINIBATCH, QUICK


def test_a_map_keeps_its_order_and_fills_the_seats_but_no_more():
    workers, together, running, most = Context(workers=2), threading.Barrier(2, timeout=30), set(), []

    def task(name):
        running.add(name)
        together.wait()  # passes only if two tasks run at once
        most.append(len(running))
        together.wait()
        running.remove(name)
        return name

    assert workers.side_by_side(task, 6) == list(range(6))
    assert max(most) == 2


def test_an_error_stops_the_other_tasks_and_is_the_one_raised():
    workers, begun, stopped = Context(workers=2), threading.Event(), []
    threads = set(threading.enumerate())

    def task(index):
        if index == 1:
            begun.wait(30)
            raise poml.PomlError("the cause")
        begun.set()
        for _ in range(3000):
            try:
                workers.stop_if_asked()
            except CancelledError:
                time.sleep(0.1)  # the error waits for this too
                stopped.append(index)
                raise
            time.sleep(0.01)

    with pytest.raises(poml.PomlError, match="the cause"):
        workers.side_by_side(task, 2)
    assert stopped == [0]
    for thread in set(threading.enumerate()) - threads:  # joblib's are idle by now, and end by themselves
        thread.join(10)
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("solver", ["linear", QUICK, MINIBATCH], ids=["linear", "full batch", "minibatch"])
@pytest.mark.parametrize("options", [{}, {"horizon": 2, "burn_in": 1}], ids=["stationary", "horizon"])
def test_no_number_depends_on_the_workers(solver, options):
    log, before = envs.collect(envs.Process1d(), episodes=60, steps=5), torch.get_rng_state()
    alone, together = (
        poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, folds=2, workers=count, **options).to_dict()
        | {"seconds": 0}
        for count in (1, 3)
    )
    assert alone == together
    assert torch.equal(before, torch.get_rng_state())
