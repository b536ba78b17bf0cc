import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from morpho import InputError
from morpho.runtime.resources import Resources, memory, using, workers
from morpho.runtime.threads import thread_map


@pytest.mark.parametrize(
    ("given", "size"), [("4GB", 4 * 10**9), ("1.5 gib", 3 * 2**29), ("500M", 5 * 10**8)]
)
def test_memory_is_read_with_its_unit(given, size):
    assert Resources.parse(memory=given).memory == size


@pytest.mark.parametrize("limits", [{"memory": 4}, {"memory": "lots"}, {"workers": 0}])
def test_senseless_limits_are_refused(limits):
    with pytest.raises(InputError):
        Resources.parse(**limits)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_workers_follow_cpu_affinity():
    allowed = os.sched_getaffinity(0)
    assert workers() == len(allowed)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert workers() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_threads_share_the_limits_and_start_no_more():
    meeting = threading.Barrier(3, timeout=60)

    def look(item):
        meeting.wait()
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return item, workers(), memory(), blas

    with using(Resources(workers=3, memory=3 * 10**9)):
        seen = list(thread_map(look, iter(range(9))))
    assert seen == [(item, 1, 10**9, {1}) for item in range(9)]


def test_an_executor_that_is_no_dask_client_is_refused():
    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="ThreadPoolExec"):
        Resources.parse(executor=pool)
