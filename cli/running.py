"""Running one job or a batch, and telling the user how it went."""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from ..base.errors import printable
from ..base.output import remove_leftovers
from ..base.threads import THREADS_VARIABLE, thread_count
from ..batch.dry_run import rehearsal
from ..batch.folders import Survey
from ..batch.jobs import FAILED, TO_CHECK, Job, Outcome, Plan, Result, run
from ..batch.outputs import PIPE
from ..batch.pictures import Call
from ..codec.common.devices import check_device
from ..codec.common.weights import find_checkpoint
from .bars import file_bar
from .program import FAILURE, say
from .summaries import Tally, intention, summary, verdict


@dataclass(frozen=True)
class Runner:
    jobs: int | None
    cluster: str | None
    dry_run: bool
    quiet: bool
    as_json: bool

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Runner":
        """Take its own flags out of a command's options. A cluster's workers have other working folders."""
        runner = cls(*(options.pop(name) for name in ("jobs", "cluster", "dry_run", "quiet", "as_json")))
        if options.get("checkpoint"):
            options["checkpoint"] = runner.located(options["checkpoint"])
        return runner

    def located(self, path: Path) -> Path:
        return path.absolute() if self.cluster and path != PIPE else path

    def use_threads(self) -> None:
        if self.jobs:
            os.environ[THREADS_VARIABLE] = str(self.jobs)

    def _report(self, outcome: Outcome, verdicts: bool) -> None:
        for warning in outcome.warnings:
            say(f"{outcome.source}: {warning}", "warning")
        if outcome.error:
            say(outcome.error, "error")
        if self.as_json:
            click.echo(json.dumps(outcome.to_json()))
        elif self.dry_run and not outcome.error:
            click.echo(printable(intention(outcome)))
        elif verdicts and not self.quiet:
            click.echo(printable(verdict(outcome)))

    def _run_here(self, job: Job, checks_only: bool = False) -> Outcome:
        self.use_threads()
        if self.dry_run and checks_only:
            return Outcome(job.source, None, Result(TO_CHECK))
        with rehearsal() if self.dry_run else file_bar(self.quiet):
            return run(job)

    def one(self, job: Job) -> None:
        if self.cluster:
            raise click.UsageError("--cluster is for folders")
        if self.as_json and job.output == PIPE:
            raise click.UsageError("--json and the data cannot share stdout; name an output file")
        outcome = self._run_here(job)
        self._report(outcome, verdicts=False)
        if outcome.error:
            if job.output == PIPE and sys.__stdout__ and sys.stdout is sys.__stdout__:
                # Python flushes stdout as it ends, and would complain a second time of a closed pipe.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())
            raise click.exceptions.Exit(FAILURE)
        if not self.quiet and not self.dry_run:
            say(summary(outcome))

    def _outcomes(self, plan: Plan, call: Call, survey: Survey, verdicts: bool, alone: bool) -> Iterator[Outcome]:
        for path in sorted(survey.faults):
            yield Outcome(path, None, Result(FAILED), error=str(survey.faults.pop(path)))
        if self.dry_run or (alone and not self.cluster):
            yield from (self._run_here(job, verdicts) for job in plan.jobs)
        elif self.cluster:
            from ..batch.cluster import run_on_cluster

            yield from run_on_cluster(plan.jobs, self.cluster, call.codec, call.options.get("checkpoint"))
        else:
            from ..batch.workers import run_locally

            yield from run_locally(plan.jobs, self.jobs or thread_count())

    def batch(self, plan: Plan, call: Call, verdicts: bool = False, alone: bool = False) -> None:
        """With `verdicts`, each file's status is the result. With `alone`, the work is done in this process."""
        from tqdm import tqdm

        # What would fail for every file is said once.
        check_device(call.options.get("device", "auto"))
        if path := call.options.get("checkpoint"):
            find_checkpoint(call.codec, path)
        began, tally, survey = time.perf_counter(), Tally(), click.get_current_context().ensure_object(Survey)
        total = len(plan.jobs) + len(survey.faults)
        bar = tqdm(total=total, unit="file", leave=False, disable=self.quiet or alone or None)
        try:
            with bar, closing(self._outcomes(plan, call, survey, verdicts, alone)) as outcomes:  # type: ignore[type-var]
                for outcome in outcomes:
                    with tqdm.external_write_mode():
                        self._report(outcome, verdicts and not (alone and outcome.error))
                    tally.add(outcome.result)
                    bar.update()
        finally:
            remove_leftovers(job.output for job in plan.jobs if job.output and not self.dry_run)
        if not self.quiet and not alone:
            say(f"{tally.summary(plan, survey)}; {time.perf_counter() - began:.1f} s")
        if tally.counts[FAILED]:
            raise click.exceptions.Exit(FAILURE)
