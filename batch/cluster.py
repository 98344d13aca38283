"""Running a batch on a Dask cluster whose workers see the same files."""

import dataclasses
import hashlib
import logging
import queue
import threading
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, as_triptych_error, missing_extra, warn
from ..codec.common.weights import CheckpointPath, find_checkpoint
from ..kernels.sources import BINDINGS, BUILT, source_stamp
from .jobs import Finish, Job, Outcome, run_job
from .workers import dead_worker_error

#: How long to wait for the scheduler to answer, and then for its first worker.
_CONNECT_SECONDS = 20
#: How long a batch waits for a new worker, once its last has gone.
WORKERLESS_SECONDS = 60
#: The packages whose code decides what a job writes.
_HASHED_PACKAGES = ("base", "batch", "codec", "formats", "kernels", "models")
#: Warnings are caught for a whole process, so a worker with several threads still does one job at a time.
_JOB_LOCK = threading.Lock()


@cache
def _code_hash() -> str:
    """Return eight hex digits that identify the installed Python and C sources of the codecs.

    A version number would not do, since two installs from a repository can differ under one number. Hashing the C
    sources is enough, since a build of other sources is never used.
    """
    digest = hashlib.sha256(source_stamp().encode())
    batch_folder = Path(__file__).parent
    for package in _HASHED_PACKAGES:
        modules = set(batch_folder.with_name(package).rglob("*.py")) - {BUILT / BINDINGS}
        for path in sorted(modules):
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:8]


def fingerprint(codec: str, checkpoint: CheckpointPath) -> str:
    """Describe this machine's code, and its weights for `codec`, in a text that must be equal on every worker.

    `checkpoint` is the path given with `--checkpoint`, or None for the shipped weights.
    """
    try:
        weights = find_checkpoint(codec, checkpoint)
    except TriptychError:
        return f"code {_code_hash()} and no checkpoint"
    return f"code {_code_hash()} and checkpoint {weights.hash.hex()}-{weights.steps}"


def _mismatch_error(worker_name: str, found: object, expected: str) -> TriptychError:
    """Return the error for a worker whose fingerprint, `found`, is not the client's, `expected`.

    `found` is an exception, not a string, if the worker could not compute a fingerprint. A fingerprint is a text with
    the hashes of a machine's code and weights.
    """
    description = found if isinstance(found, str) else "no usable Triptych"
    return TriptychError(
        f"{worker_name} has {description}, and this machine has {expected}",
        "install the same Triptych, and share the same checkpoint, on every machine",
    )


def _run_on_worker(job: Job, codec: str, checkpoint: CheckpointPath, expected: str) -> Outcome:
    """Run `job` on a Dask worker, or fail it if its fingerprint for `codec` and `checkpoint` is not `expected`.

    A worker may join after the batch has begun, so every job makes this check. A fingerprint is a text with the hashes
    of a machine's code and weights. `checkpoint` is the path of the weights, or None for shipped ones.
    """
    found = fingerprint(codec, checkpoint)
    if found != expected:
        return Outcome.failure(job, _mismatch_error("its worker", found, expected))
    with _JOB_LOCK:
        return run_job(job)


def _finish_here(job: Job, finish: Finish, remote: Outcome) -> Outcome:
    """Run `finish`, the last step of `job`, on this machine. Return its outcome, joined with the worker's, `remote`.

    The last step removes or replaces files, given the result of the work that a cluster's worker did.
    """
    local = run_job(Job(job.source, job.output, partial(finish, remote.result)))
    return dataclasses.replace(local, seconds=remote.seconds + local.seconds, warnings=remote.warnings + local.warnings)


def _connect(address: str) -> Any:
    """Return a Dask client for the scheduler at `address`, such as `tcp://host:8786`, once that has a worker."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--cluster", "cluster") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TriptychError(f"no Dask scheduler answers at {address}", "start one, or check the address") from error
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError as error:
        client.close()
        raise TriptychError(f"the scheduler at {address} has no workers", "start one") from error
    return client


@contextmanager
def _forwarding_dask_warnings() -> Iterator[None]:
    """Catch the `UserWarning`s of the block, and repeat each of their lines as a Triptych warning.

    The commands show only Triptych's warnings, but Dask's table of mismatched versions explains many a failure.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for warning in caught:
        if warning.category is UserWarning:
            for line in filter(None, str(warning.message).splitlines()):
                warn(f"Dask: {line}")


def _has_workers(client: Any) -> bool:
    """Return whether the scheduler of a Dask `client` has a worker. One that does not answer counts as having none."""
    try:
        return bool(client.nthreads())
    except Exception:
        return False


def _as_completed(client: Any, futures: Collection[Any]) -> Iterator[Any]:
    """Yield the `futures` of a Dask `client` as they finish.

    Raise an error once the cluster has had no worker for `WORKERLESS_SECONDS`. Dask itself would wait for ever.
    """
    finished = queue.SimpleQueue[Any]()
    for future in futures:
        future.add_done_callback(finished.put)
    remaining = len(futures)
    last_seen_worker = time.monotonic()
    while remaining:
        try:
            future = finished.get(timeout=1)
        except queue.Empty:
            if _has_workers(client):
                last_seen_worker = time.monotonic()
        else:
            yield future
            remaining -= 1
            last_seen_worker = time.monotonic()
        if time.monotonic() - last_seen_worker > WORKERLESS_SECONDS:
            cause = (
                f"the cluster has had no worker for {WORKERLESS_SECONDS} seconds, with {remaining} files still to do"
            )
            raise TriptychError(cause, "start one, and run the same command again")


def run_on_cluster(jobs: Sequence[Job], address: str, codec: str, checkpoint: CheckpointPath) -> Iterator[Outcome]:
    """Run `jobs` through the Dask scheduler at `address`, and yield their outcomes as they finish.

    The jobs' paths must be absolute. Every worker must have this machine's code, and its weights for `codec` and
    `checkpoint`. The scheduler gives a lost worker's jobs to the others.
    """
    expected = fingerprint(codec, checkpoint)
    with _connect(address) as client:
        with _forwarding_dask_warnings():
            client.get_versions(check=True)
        for worker, found in client.run(fingerprint, codec, checkpoint, on_error="return").items():
            if found != expected:
                raise _mismatch_error(f"the worker {worker}", found, expected)
        futures = {}
        for job in jobs:
            try:
                finish = job.prepare() if job.prepare else None
            except OSError as error:
                yield Outcome.failure(job, as_triptych_error(error))
                continue
            remote_job = dataclasses.replace(job, prepare=None)
            futures[client.submit(_run_on_worker, remote_job, codec, checkpoint, expected, pure=False)] = job, finish
        for future in _as_completed(client, futures):
            job, finish = futures[future]
            try:
                outcome = future.result()
            except Exception:  # Dask's errors: the job killed its workers, or the scheduler is gone.
                outcome = Outcome.failure(job, dead_worker_error())
            future.release()
            yield _finish_here(job, finish, outcome) if finish and not outcome.error else outcome
