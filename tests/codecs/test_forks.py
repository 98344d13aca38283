"""Tiles in forked copies: the same results, whatever becomes of a copy, and none is left behind."""

import multiprocessing
import os
import signal
import sys
import threading

import numpy as np
import pytest
from samples import photo, shot

from triptych.codec import rawmeta, slic
from triptych.codec.common.forks import in_forks
from triptych.formats.errors import TriptychError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(threading, "active_count", lambda: 1)  # Other tests leave idle threads.
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before


def test_results_come_in_order_from_several_processes():
    parts, workers = zip(*in_forks(lambda item: (np.full(100_000, item), os.getpid()), range(8)), strict=True)
    assert [part.mean() for part in parts] == list(range(8))
    assert len(set(workers)) == 3


def test_the_work_of_a_killed_copy_is_done_again():
    parent = os.getpid()

    def work(item):
        if item == 4 and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return item

    assert in_forks(work, range(8)) == list(range(8))


@pytest.mark.parametrize("bad", [0, 1])
def test_a_failure_is_raised_once_and_prints_nothing(bad, capfd):
    def work(item):
        if item == bad:
            raise TriptychError(f"tile {item} is bad", "use another")
        return bytes(1_000_000)

    with pytest.raises(TriptychError, match=f"tile {bad} is bad"):
        in_forks(work, range(3))
    assert capfd.readouterr() == ("", "")


def test_the_work_is_done_here_if_the_system_refuses_to_fork(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert in_forks(lambda item: (item, os.getpid()), range(4)) == [(item, os.getpid()) for item in range(4)]


def test_a_program_with_threads_of_its_own_is_never_forked(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert set(in_forks(lambda _: os.getpid(), range(4))) == {os.getpid()}


@pytest.mark.parametrize("codec", ["slic", "rawmeta"])
def test_forks_and_threads_write_the_same_file(codec, monkeypatch):
    def encode():
        return slic.compress(photo(16, 6200)) if codec == "slic" else rawmeta.encode(*shot(24, 2100), lossless=True)

    forked = encode()
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert encode() == forked
