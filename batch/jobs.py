"""One file's work, and the account of how it went."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, TriptychWarning, about, as_triptych_error
from .dry_run import WouldWrite

DONE, SKIPPED, FAILED = "done", "skipped", "failed"
TO_WRITE, TO_CHECK, RAW = "would be written", "would be checked", "skipped as camera raws"


@dataclass(frozen=True)
class Result:
    status: str = DONE
    #: Sizes and the like, as JSON takes them.
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path | None
    #: It may be sent to another process, so it is a partial of a module's function.
    work: Callable[[], Result]


@dataclass(frozen=True)
class Outcome:
    source: Path
    output: Path | None
    result: Result
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    error: str | None = None

    @classmethod
    def failure(cls, job: Job, error: TriptychError) -> "Outcome":
        error.path = error.path or job.source
        return cls(job.source, job.output, Result(FAILED), error=str(error))

    def to_json(self) -> dict[str, Any]:
        paths = {"source": str(self.source), "output": self.output and str(self.output)}
        ending = {"seconds": round(self.seconds, 3), "warnings": list(self.warnings), "error": self.error}
        return {**paths, "status": self.result.status, **self.result.facts, **ending}


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    #: How many files of the folder are of no concern.
    ignored: int = 0
    #: For an archive, those files by their suffix: its user may be about to delete the folder.
    not_archived: Mapping[str, int] = dataclasses.field(default_factory=dict)
    #: How many are camera raws, which a picture codec leaves alone.
    raws: int = 0


def run(job: Job) -> Outcome:
    """Never raises for a fault of the file: one bad file must not stop the rest."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TriptychWarning)
        try:
            with about(job.source):
                result = job.work()
        except WouldWrite as stop:
            result = Result(TO_WRITE, stop.facts)
        except Exception as error:
            return Outcome.failure(job, as_triptych_error(error))
    ours = dict.fromkeys(str(each.message) for each in caught if each.category is TriptychWarning)
    return Outcome(job.source, job.output, result, time.perf_counter() - began, tuple(ours))


def size_facts(source_bytes: int, output_bytes: int, coded_bytes: int, pixels: int) -> dict[str, Any]:
    return {"source_bytes": source_bytes, "output_bytes": output_bytes, "bpp": 8 * coded_bytes / max(pixels, 1)}
