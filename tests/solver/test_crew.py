"""Helpers share the driver's jobs. They change no result, lose no error and outlive no fit."""

import threading
import time

import numpy as np
import pytest
from reference import make_case

from dar.solver import leap
from dar.solver.crew import Crew
from dar.solver.kernels import sprint
from dar.solver.sprinter import Sprinter


def test_the_driver_and_every_helper_work_at_once():
    together = threading.Barrier(3, timeout=30)

    def square(number):
        together.wait()
        return number**2

    with Crew(3) as crew:
        assert crew.map(square, range(9)) == [number**2 for number in range(9)]


def test_the_driver_runs_a_job_that_it_needs_ahead_of_the_queue_and_only_once():
    running, released, drained = (threading.Event() for _ in range(3))
    done = []

    def occupy():
        running.set()
        released.wait(30)

    with Crew(2) as crew:
        crew.start(occupy)
        assert running.wait(30)
        crew.start(lambda: done.append("earlier"))
        crew.start(lambda: done.append("needed"))()
        crew.start(drained.set)
        released.set()
        assert drained.wait(30)
    assert done == ["needed", "earlier"]


def test_leaving_ends_a_running_job_and_drops_the_waiting_ones():
    running, done = threading.Event(), []

    def slow():
        running.set()
        for _ in range(3000):
            crew.heed_dismissal()
            time.sleep(0.01)
        done.append("slow")

    with Crew(2) as crew:
        crew.start(slow)
        crew.start(lambda: done.append("waiting"))
        assert running.wait(30)
    assert not done


def test_an_error_in_a_helper_reaches_the_caller(monkeypatch):
    compiled, before = sprint.sprint, set(threading.enumerate())

    def failing(*arguments):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError("mine")
        time.sleep(0.01)
        return compiled(*arguments)

    monkeypatch.setattr(sprint, "sprint", failing)
    with pytest.raises(MemoryError, match="mine"):
        make_case("binomial", "h").fit(n_jobs=2, progress=False)
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("relax", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_running_ahead_changes_nothing_even_where_leaps_are_refused(family, relax, monkeypatch):
    monkeypatch.setattr(leap, "_LEAST_FOR_CHORD", 0)
    monkeypatch.setattr(Sprinter, "stray", -1.0)
    case, grid = make_case(family, "hkw", n=100, p=250), np.geomspace(0.5, 0.08, 40)
    one, four = (case.fit(lambda1=grid, relax=relax, n_jobs=count, cv=5) for count in (1, 4))
    assert one.cv.equals(four.cv)
    assert one.coef.equals(four.coef)
