"""Our threads, and calls from a user's."""

import multiprocessing
import threading

import pytest
import threadpoolctl

from triptych.codec.common.threads import in_threads, one_blas_thread


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def test_nested_calls_share_the_threads_and_keep_their_order():
    both, seen = threading.Barrier(2, timeout=60), set()

    def inner(item):
        both.wait()
        seen.add(threading.get_ident())
        return -item

    assert in_threads(lambda count: in_threads(inner, range(count)), [0, 4, 0]) == [[], [0, -1, -2, -3], []]
    assert len(seen) == 2


def test_the_earliest_failure_is_raised_and_cancels_the_rest():
    both, begun = threading.Barrier(2, timeout=60), []

    def work(item):
        begun.append(item)
        both.wait()
        raise ValueError(item)

    with pytest.raises(ValueError, match="0"):
        in_threads(work, range(100))
    assert sorted(begun) == [0, 1]


def meet(_=None):
    both = threading.Barrier(2, timeout=20)
    assert sorted(in_threads(lambda _: both.wait(), range(2))) == [0, 1]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_process_gets_threads_of_its_own():
    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_overlapping_calls_give_blas_its_threads_back():
    def counts():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if "numpy" in each["filepath"]}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
