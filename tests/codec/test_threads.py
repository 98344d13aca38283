"""Our threads, and calls from a user's."""

import gc
import multiprocessing
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from samples import photo, shot

from triptych.codec import rawmeta, slic, smoe
from triptych.codec.common.blas_threads import in_threads, one_blas_thread


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def test_nested_calls_share_the_threads_and_keep_their_order():
    both = threading.Barrier(2, timeout=60)
    seen = set()

    def inner(item):
        both.wait()
        seen.add(threading.get_ident())
        return -item

    assert in_threads(lambda count: in_threads(inner, range(count)), [0, 4, 0]) == [[], [0, -1, -2, -3], []]
    assert len(seen) == 2


def test_the_earliest_failure_is_raised_and_cancels_the_rest():
    both = threading.Barrier(2, timeout=60)
    begun = []

    def work(item):
        begun.append(item)
        both.wait()
        raise ValueError(item)

    with pytest.raises(ValueError, match="0"):
        in_threads(work, range(100))
    assert sorted(begun) == [0, 1]


def test_what_the_work_holds_is_freed_without_the_cycle_collector():
    array = np.zeros(2)
    alive = weakref.ref(array)
    gc.disable()
    try:
        in_threads(array.__getitem__, range(2))
        del array
        assert alive() is None
    finally:
        gc.enable()


def run_on_two_threads():
    both = threading.Barrier(2, timeout=20)
    assert sorted(in_threads(lambda _: both.wait(), range(2))) == [0, 1]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_process_gets_threads_of_its_own():
    run_on_two_threads()
    child = multiprocessing.get_context("fork").Process(target=run_on_two_threads)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_overlapping_calls_give_blas_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "numpy" in pool["filepath"]}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        first = one_blas_thread()
        second = one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


def test_any_number_of_threads_ours_or_the_users_give_the_same_bytes(monkeypatch):
    strip = photo(64, 1700)
    (raw, jpeg) = shot(64, 1100)

    def round_trip(encode, decode):
        coded = encode()
        return coded, np.asarray(decode(coded)).tobytes()

    calls = [
        (lambda: slic.compress(strip), slic.decompress),
        (lambda: slic.compress(photo(32, 32), effort=4), slic.decompress),
        (lambda: smoe.encode(strip), smoe.decode),
        (lambda: rawmeta.encode(raw, jpeg), lambda coded: rawmeta.decode(jpeg, coded).samples),
        (lambda: rawmeta.encode(raw, jpeg, quality=30), lambda coded: rawmeta.decode(jpeg, coded).samples),
    ]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda call: round_trip(*call), [call for call in calls for _ in range(2)]))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert together[::2] == together[1::2] == [round_trip(*call) for call in calls]
