"""Running a batch on a Dask cluster whose workers see the same files."""

import hashlib
import logging
import threading
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ..codec.common.weights import CheckpointPath, find_checkpoint
from ..formats.errors import TriptychError, missing_extra
from ..kernels.sources import BINDINGS, BUILT, source_stamp
from .jobs import Job, Outcome, run
from .workers import dead_worker

_PATIENCE_SECONDS = 20
_SAME_INSTALL = "install the same Triptych, and share the same checkpoint, on every machine"
#: Warnings are caught for a whole process, so a worker with several threads still does one job at a time.
_ONE_AT_A_TIME = threading.Lock()


@cache
def _code_hash() -> str:
    """Two installs from a repository can differ under one version number. A build of other C sources is never used."""
    digest, batch = hashlib.sha256(source_stamp().encode()), Path(__file__).parent
    for folder in ("batch", "codec", "formats", "kernels", "models"):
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


def run_on_cluster(jobs: Sequence[Job], address: str, codec: str, checkpoint: CheckpointPath) -> Iterator[Outcome]:
    """Outcomes as they come. Paths must be absolute. The scheduler gives a lost worker's jobs to the others."""
    expected = fingerprint(codec, checkpoint)
    with _connect(address) as client:
        from distributed import as_completed

        for worker, found in client.run(fingerprint, codec, checkpoint, on_error="return").items():
            if found != expected:
                raise _refusal(f"the worker {worker}", found, expected)
        futures = {client.submit(_run_checked, job, codec, checkpoint, expected, pure=False): job for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception:  # Dask's own errors: the job killed its workers, or the scheduler is gone.
                yield Outcome.failure(futures[future], dead_worker())
            future.release()
