"""Running a plan from start to end, for the commands and for the Python API."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import nullcontext

from ..base.output import remove_leftovers
from ..base.threads import thread_count
from ..codec.common.devices import check_device
from ..codec.common.weights import find_checkpoint
from .calls import CodecCall
from .dry_run import dry_running
from .folders import WalkContext
from .jobs import FAILED, WOULD_CHECK, Job, Outcome, Plan, Result, run_job
from .outputs import PIPE


def check_call(call: CodecCall) -> None:
    """Raise an error if the device or the checkpoint in `call` would make every job fail."""
    check_device(call.options.get("device", "auto"))
    if call.options.get("checkpoint"):
        find_checkpoint(call.codec, call.options["checkpoint"])


def remove_leftovers_of(jobs: Iterable[Job]) -> None:
    """Remove the unfinished files that killed processes left while doing any of `jobs`."""
    remove_leftovers(path for job in jobs for path in (job.output, *job.other_outputs) if path and path != PIPE)


def run_here(job: Job, dry_run: bool, verifying: bool) -> Outcome:
    """Run `job` in this process, perhaps as a `dry_run`, which does not start a job that is only `verifying`.

    In a dry run, a job makes its checks but writes nothing. `verifying` says that the job only checks a file.
    """
    if dry_run and verifying:
        return Outcome(job.source, None, Result(WOULD_CHECK))
    with dry_running() if dry_run else nullcontext():
        return run_job(job)


def run_elsewhere(jobs: Sequence[Job], call: CodecCall, workers: int | None, cluster: str | None) -> Iterator[Outcome]:
    """Run `jobs` through the scheduler at `cluster`, or else in `workers` processes, and yield their outcomes.

    `call` names the codec and the checkpoint that a cluster's workers need.
    """
    if cluster:
        from .cluster import run_on_cluster

        return run_on_cluster(jobs, cluster, call.codec, call.options.get("checkpoint"))
    from .workers import run_locally

    return run_locally(jobs, workers or thread_count())


def _troubles_of(jobs: Iterable[Job]) -> Iterator[Outcome]:
    """Run `jobs` in this process, and yield only the outcomes that have an error or a warning."""
    for outcome in map(run_job, jobs):
        if outcome.error or outcome.warnings:
            yield outcome


def run_plan(
    plan: Plan, walks: WalkContext, run_jobs: Callable[[Sequence[Job]], Iterator[Outcome]], dry_run: bool
) -> Generator[Outcome, None, None]:
    """Yield a failure for each error in `walks`, removing it there, and then the outcomes of `plan`.

    `run_jobs` runs the plan's main jobs. A `dry_run` leaves out its setup and teardown, and cleans nothing up. Those
    are jobs on folders, before and after the others. `walks` records the unreadable folders and broken links that were
    met in listing the sources.
    """
    for path in sorted(walks.errors):
        yield Outcome(path, None, Result(FAILED), error=str(walks.errors.pop(path)))
    if dry_run:
        yield from run_jobs(plan.jobs)
        return
    yield from _troubles_of(plan.setup)
    # A leftover may be a hard link to a file that is to be removed, so for such jobs it must go first.
    remove_leftovers_of(job for job in plan.jobs if job.prepare)
    try:
        yield from run_jobs(plan.jobs)
    finally:
        remove_leftovers_of(plan.jobs)
    yield from _troubles_of(plan.teardown)
