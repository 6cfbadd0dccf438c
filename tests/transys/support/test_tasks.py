"""Executors change where work is done, and nothing else. Long work can be stopped."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from case_studies.vehicle import Vehicle
from controllers import design, simulate
from transys import Box, Grid, GridAbstraction, LTISystem
from transys.support.tasks import results


def test_a_local_dask_cluster_gives_identical_results():
    from distributed import Client, LocalCluster

    grids = Grid([0, 0, -3.4], [3, 3, 3.4], 0.2), Grid([-0.9, -0.9], [0.9, 0.9], 0.3)
    room, warm = LTISystem(0.9, 0.1, F=0.05, E=0.05), {"warm": Box(20.5, 21)}
    result = design(
        room, "F G warm", warm, states=Grid(15, 25, 0.05), inputs=Grid(10, 30, 0.5), initial=16
    )

    def work(executor):
        abstraction = GridAbstraction(Vehicle(symmetry=False), *grids, executor=executor)
        validation = result.validate(5000, executor=executor)
        runs = simulate(result.controller, 10, runs=5000, executor=executor)
        return (
            abstraction.arena.forward.table,
            validation.observations,
            validation.deviation,
            runs.x,
        )

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        remote = work(client.get_executor())
    for there, here in zip(remote, work(None), strict=True):
        assert np.array_equal(there, here)


def test_a_failure_cancels_the_tasks_that_have_not_begun():
    import threading

    begun, release = [], threading.Event()

    def work(number):
        begun.append(number)
        if number == 0:
            raise KeyboardInterrupt
        release.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            list(results(work, [(k,) for k in range(100)], pool))
        release.set()
    assert len(begun) <= 2


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_long_synthesis_shows_progress_and_stops_on_ctrl_c():
    program = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from transys import *; from controllers import synthesize;"
        "line = GridAbstraction(LTISystem(1, 1), Grid(0, 3e6, 1), [2.5]);"
        "synthesize(line, 'F end', {'end': Box(3e6 - 9, 3e6)}); print('finished')"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
        assert b"synthesis" in child.stderr.read(12)
        child.send_signal(signal.SIGINT)
        printed, errors = child.communicate(timeout=120)
    assert b"KeyboardInterrupt" in errors and not printed
