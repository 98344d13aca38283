"""Running a batch on a Dask cluster whose workers see the same files."""

import hashlib
import logging
import queue
import threading
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, missing_extra, warn
from ..codec.common.weights import CheckpointPath, find_checkpoint
from ..kernels.sources import BINDINGS, BUILT, source_stamp
from .jobs import Job, Outcome, run
from .workers import dead_worker

_PATIENCE_SECONDS = 20
#: How long a batch waits for a new worker, once its last has gone.
WORKERLESS_SECONDS = 60
_SAME_INSTALL = "install the same Triptych, and share the same checkpoint, on every machine"
#: Warnings are caught for a whole process, so a worker with several threads still does one job at a time.
_ONE_AT_A_TIME = threading.Lock()


@cache
def _code_hash() -> str:
    """Two installs from a repository can differ under one version number. A build of other C sources is never used."""
    digest, batch = hashlib.sha256(source_stamp().encode()), Path(__file__).parent
    for folder in ("base", "batch", "codec", "formats", "kernels", "models"):
        for path in sorted(set(batch.with_name(folder).rglob("*.py")) - {BUILT / BINDINGS}):
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:8]


def fingerprint(codec: str, checkpoint: CheckpointPath) -> str:
    try:
        weights = find_checkpoint(codec, checkpoint)
    except TriptychError:
        return f"code {_code_hash()} and no checkpoint"
    return f"code {_code_hash()} and checkpoint {weights.hash.hex()}-{weights.steps}"


def _refusal(worker: str, found: object, expected: str) -> TriptychError:
    theirs = found if isinstance(found, str) else "no usable Triptych"
    return TriptychError(f"{worker} has {theirs}, and this machine has {expected}", _SAME_INSTALL)


def _run_checked(job: Job, codec: str, checkpoint: CheckpointPath, expected: str) -> Outcome:
    """A worker may join after the batch has begun, so each job checks again."""
    if (found := fingerprint(codec, checkpoint)) != expected:
        return Outcome.failure(job, _refusal("its worker", found, expected))
    with _ONE_AT_A_TIME:
        return run(job)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise missing_extra("--cluster", "cluster") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TriptychError(f"no Dask scheduler answers at {address}", "start one, or check the address") from error
    try:
        client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
    except TimeoutError as error:
        client.close()
        raise TriptychError(f"the scheduler at {address} has no workers", "start one") from error
    return client


@contextmanager
def _with_dasks_warnings() -> Iterator[None]:
    """Commands show only our own, and Dask's table of mismatched versions explains many a failure."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    lines = (line for each in caught if each.category is UserWarning for line in str(each.message).splitlines())
    for line in filter(None, lines):
        warn(f"Dask: {line}")


def _finished(client: Any, futures: Collection[Any]) -> Iterator[Any]:
    """As they finish. Dask itself would wait for ever for a worker."""
    ready, served = queue.SimpleQueue[Any](), time.monotonic()
    for future in futures:
        future.add_done_callback(ready.put)
    for left in range(len(futures), 0, -1):
        while True:
            with suppress(queue.Empty):
                yield ready.get(timeout=1)
                served = time.monotonic()
                break
            with suppress(Exception):  # A scheduler that does not answer has no workers for us either.
                served = time.monotonic() if client.nthreads() else served
            if time.monotonic() - served > WORKERLESS_SECONDS:
                cause = f"the cluster has had no worker for {WORKERLESS_SECONDS} seconds, with {left} files still to do"
                raise TriptychError(cause, "start one, and run the same command again")


def run_on_cluster(jobs: Sequence[Job], address: str, codec: str, checkpoint: CheckpointPath) -> Iterator[Outcome]:
    """Outcomes as they come. Paths must be absolute. The scheduler gives a lost worker's jobs to the others."""
    expected = fingerprint(codec, checkpoint)
    with _connect(address) as client:
        with _with_dasks_warnings():
            client.get_versions(check=True)
        for worker, found in client.run(fingerprint, codec, checkpoint, on_error="return").items():
            if found != expected:
                raise _refusal(f"the worker {worker}", found, expected)
        futures = {client.submit(_run_checked, job, codec, checkpoint, expected, pure=False): job for job in jobs}
        for future in _finished(client, futures):
            try:
                yield future.result()
            except Exception:  # Dask's own errors: the job killed its workers, or the scheduler is gone.
                yield Outcome.failure(futures[future], dead_worker())
            future.release()
