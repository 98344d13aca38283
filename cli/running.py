"""Running one job or a batch, and telling the user how it went."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from ..base.errors import printable
from ..base.threads import THREADS_VARIABLE
from ..batch.calls import CodecCall
from ..batch.execution import check_call, remove_leftovers_of, run_elsewhere, run_here, run_plan
from ..batch.folders import WalkContext
from ..batch.jobs import FAILED, Job, Outcome, Plan, Result
from ..batch.outputs import PIPE
from .bars import file_bar
from .options import check_not_named_as_folder
from .program import EXIT_FAILURE, print_message
from .summaries import BatchTotals, dry_run_line, summary_line, verdict_line


def _discard_stdout() -> None:
    """Point the process's real stdout at the null device, after a job that wrote to it has failed.

    Python flushes stdout as it ends, and would otherwise complain a second time of a closed pipe.
    """
    if sys.__stdout__ and sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())


@dataclass(frozen=True)
class Runner:
    """Runs a command's jobs and reports on them. Each field holds the value of the flag with its name."""

    jobs: int | None
    cluster: str | None
    dry_run: bool
    quiet: bool
    as_json: bool

    @classmethod
    def from_flags(cls, flags: dict[str, Any]) -> "Runner":
        """Make a runner from a command's parsed options, and remove the ones that it uses from `flags`.

        For a cluster, the checkpoint's path in `flags` is also made absolute. A runner runs a command's jobs and
        reports on them, as `--jobs`, `--cluster`, `--dry-run`, `--quiet` and `--json` say.
        """
        runner = cls(**{name: flags.pop(name) for name in ("jobs", "cluster", "dry_run", "quiet", "as_json")})
        if flags.get("checkpoint"):
            flags["checkpoint"] = runner.job_path(flags["checkpoint"])
        return runner

    def job_path(self, path: Path) -> Path:
        """Return `path` as a job needs it: absolute for a cluster, whose workers have other working folders."""
        return path.absolute() if self.cluster and path != PIPE else path

    def _report(self, outcome: Outcome, print_verdict: bool) -> None:
        """Print a job's warnings and error on stderr, and at most one line about it on stdout.

        That line is JSON with `--json`, the planned action in a dry run, or with `print_verdict` the job's verdict.
        """
        for warning in outcome.warnings:
            print_message(f"{outcome.source}: {warning}", "warning")
        if outcome.error:
            print_message(outcome.error, "error")
        if self.as_json:
            click.echo(json.dumps(outcome.to_json()))
        elif self.dry_run and not outcome.error:
            click.echo(printable(dry_run_line(outcome)))
        elif print_verdict and not self.quiet:
            click.echo(printable(verdict_line(outcome)))

    def _run_in_this_process(self, job: Job, verifying: bool = False) -> Outcome:
        """Run `job` here, with `--jobs` threads and a progress bar, or as a dry run.

        `verifying` says that the job only checks a file. A dry run does not start such a job at all.
        """
        if self.jobs:
            os.environ[THREADS_VARIABLE] = str(self.jobs)
        with file_bar(self.quiet or self.dry_run):
            return run_here(job, self.dry_run, verifying)

    def run_single(self, job: Job) -> Result:
        """Run the only job of a command in this process, print its summary and return its result.

        If it fails, exit with code 1.
        """
        if self.cluster:
            raise click.UsageError("--cluster is for folders, not for one file")
        if self.as_json and job.output == PIPE:
            raise click.UsageError("--json and the data cannot share stdout; name an output file")
        check_not_named_as_folder(job.output)
        if not self.dry_run:
            remove_leftovers_of([job])
        outcome = self._run_in_this_process(job)
        self._report(outcome, print_verdict=False)
        if outcome.error:
            if job.output == PIPE:
                _discard_stdout()
            raise click.exceptions.Exit(EXIT_FAILURE)
        if not self.quiet and not self.dry_run:
            print_message(summary_line(outcome))
        return outcome.result

    def run_batch(
        self,
        plan: Plan,
        call: CodecCall,
        verifying: bool = False,
        single_file: bool = False,
        conclude: Callable[[BatchTotals], None] | None = None,
    ) -> None:
        """Run the jobs in `plan`, which use the codec and options in `call`. If any fails, exit with code 1 at the end.

        With `verifying`, each job's verdict is printed. With `single_file`, the user named one file, so the batch
        needs no workers, no bar over its files and no summary. `conclude` may print a last remark on the totals.
        """
        from tqdm import tqdm

        def run_jobs(jobs: Sequence[Job]) -> Iterator[Outcome]:
            """Run `jobs` on the cluster, in worker processes, or for a dry run or a single file in this process."""
            if self.dry_run or (single_file and not self.cluster):
                return (self._run_in_this_process(job, verifying) for job in jobs)
            return run_elsewhere(jobs, call, self.jobs, self.cluster)

        check_call(call)
        start_time = time.perf_counter()
        totals = BatchTotals()
        walks = click.get_current_context().ensure_object(WalkContext)
        is_silent = self.quiet or single_file
        # With `disable=None`, tqdm draws only on a terminal.
        bar = tqdm(total=len(plan.jobs) + len(walks.errors), unit="file", leave=False, disable=is_silent or None)
        with bar, closing(run_plan(plan, walks, run_jobs, self.dry_run)) as outcomes:
            for outcome in outcomes:
                error_says_it_all = single_file and outcome.error is not None
                with tqdm.external_write_mode():
                    self._report(outcome, print_verdict=verifying and not error_says_it_all)
                totals.add(outcome.result)
                bar.update()
        if not is_silent:
            print_message(f"{totals.summary(plan, walks)}; {time.perf_counter() - start_time:.1f} s")
        if conclude:
            conclude(totals)
        if totals.status_counts[FAILED]:
            raise click.exceptions.Exit(EXIT_FAILURE)
