"""Jobs: the work on one file, the report of how it went, and the list of jobs for a folder."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, TriptychWarning, as_triptych_error, errors_naming
from .dry_run import WouldWrite

# The statuses of a job, as `--json` prints them. Verifying has more of its own.
DONE = "done"
SKIPPED = "skipped"
FAILED = "failed"
WOULD_WRITE = "would be written"
WOULD_CHECK = "would be checked"
COPIED = "copied"
KEPT = "left as it is"
SKIPPED_AS_RAW = "skipped as camera raws"


@dataclass(frozen=True)
class Result:
    """What a job's function returns."""

    status: str = DONE
    #: Sizes, rates and the like, under the keys that `--json` prints.
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)


#: The last step of a job, which removes or replaces files. It takes the result of the job's work, and adds to it.
Finish = Callable[[Result], Result]


@dataclass(frozen=True)
class Job:
    """The work on one source file."""

    source: Path
    #: The file that it is expected to write, or None if it only checks.
    output: Path | None
    #: This may be pickled for another process, so it must be a `partial` of a module-level function.
    work: Callable[[], Result]
    #: Notes the state of files before the work, and returns the job's last step. Both run on the user's own machine,
    #: even with a cluster, whose workers may have disks of their own. It must be a `partial` too.
    prepare: Callable[[], Finish] | None = None
    #: Further paths beside which a killed run may have left an unfinished file.
    other_outputs: tuple[Path, ...] = ()


def _fail(error: TriptychError) -> Result:
    """Raise `error`."""
    raise error


def failing_job(source: Path, error: TriptychError) -> Job:
    """Return a job that only reports `error`, which planning found for `source`."""
    return Job(source, None, partial(_fail, error))


@dataclass(frozen=True)
class Outcome:
    """The full report on a job that has run: its result, its time, and its warnings or error."""

    source: Path
    output: Path | None
    result: Result
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    #: The one-line message, if the job failed.
    error: str | None = None

    @classmethod
    def failure(cls, job: Job, error: TriptychError) -> "Outcome":
        """Make the outcome of a job that failed with `error`. An error that names no file is given the job's source."""
        error.path = error.path or job.source
        return cls(job.source, job.output, Result(FAILED), error=str(error))

    def to_json(self) -> dict[str, Any]:
        """Return the object that `--json` prints for this job. An `output` among the facts overrides the job's."""
        return {
            "source": str(self.source),
            "output": self.output and str(self.output),
            "status": self.result.status,
            **self.result.facts,
            "seconds": round(self.seconds, 3),
            "warnings": list(self.warnings),
            "error": self.error,
        }


@dataclass(frozen=True)
class Plan:
    """The jobs of a batch, with counts of the files that get no job."""

    jobs: list[Job]
    #: The number of files that are not of a kind that the command handles.
    ignored_count: int = 0
    #: When packing, the number of such files for each suffix. The user may be about to delete the folder.
    not_archived: Mapping[str, int] = dataclasses.field(default_factory=dict)
    #: The number of camera raws, which slic and smoe leave alone.
    raw_count: int = 0
    #: Jobs on folders, which run in order in this process, before and after the others. Only trouble is reported.
    setup: Sequence[Job] = ()
    teardown: Sequence[Job] = ()


def _run_steps(job: Job) -> Result:
    """Do the work of `job`, and then any last step. A dry run goes on to that step too, which then only reports.

    The last step removes or replaces files. `job.prepare` notes their state before the work, and returns that step.
    """
    finish = job.prepare() if job.prepare else None
    try:
        result = job.work()
    except WouldWrite as stop:
        result = Result(WOULD_WRITE, stop.facts)
    return finish(result) if finish else result


def run_job(job: Job) -> Outcome:
    """Run a job in this process, and collect its result, time and warnings.

    An exception becomes a failed outcome, since one bad file must not stop the rest of a batch.
    """
    start_time = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TriptychWarning)
        try:
            with errors_naming(job.source):
                result = _run_steps(job)
        except Exception as error:
            return Outcome.failure(job, as_triptych_error(error))
    messages = dict.fromkeys(str(warning.message) for warning in caught if warning.category is TriptychWarning)
    return Outcome(job.source, job.output, result, time.perf_counter() - start_time, tuple(messages))


def size_facts(source_bytes: int, output_bytes: int, coded_bytes: int, pixels: int) -> dict[str, Any]:
    """Return the sizes and the bits per pixel that a job reports.

    `coded_bytes` is the size of the compressed file: the output when encoding, and the source when decoding.
    `pixels` counts the pixels of a picture or of all frames, or the samples of a raw.
    """
    return {"source_bytes": source_bytes, "output_bytes": output_bytes, "bpp": 8 * coded_bytes / max(pixels, 1)}
