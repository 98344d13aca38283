"""Running one job or a batch, and telling the user how it went."""

import json
import os
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from ..batch.jobs import DONE, FAILED, SKIPPED, Job, Outcome, Plan, Result, run
from ..batch.outputs import PIPE
from ..batch.pictures import Call
from ..codec.common.devices import check_device
from ..codec.common.weights import find_checkpoint
from ..formats.errors import printable
from ..formats.output import remove_leftovers
from ..formats.threads import THREADS_VARIABLE, thread_count
from .program import FAILURE, say

_TOTALS = ("source_bytes", "output_bytes", "jpeg_bytes", "jpeg_rendered")
_GENERAL = "stored with general compression only"


def _sizes(facts: Mapping[str, Any]) -> str:
    before, after = facts["source_bytes"], facts["output_bytes"] + facts.get("jpeg_bytes", 0)
    ratio = f"{before / max(after, 1):.1f}:1" if before >= after else f"1:{after / max(before, 1):.1f}"
    return f"{before:,} -> {after:,} bytes ({ratio})"


def _mode(facts: Mapping[str, Any]) -> str:
    return facts["mode"] + (f" at {facts['psnr']:.2f} dB" if facts["psnr"] else "")


def _summary(outcome: Outcome) -> str:
    facts = outcome.result.facts
    if outcome.result.status == SKIPPED:
        return f"{facts['output']} is there already, with the same bytes"
    parts = [_sizes(facts), *([] if facts["bpp"] is None else [f"{facts['bpp']:.4g} bpp"])]
    parts += [_mode(facts)] if "mode" in facts else []
    if facts.get("with_jpeg"):
        parts.append(f"with {facts['with_jpeg']}")
    if facts.get("not_coded"):
        parts.append(f"{_GENERAL}, since {facts['not_coded']}")
    if "frames" in facts:
        parts.append(f"{facts['frames']} frames at {facts['frames_per_second']:.1f} frames per second")
    if facts.get("jpeg_rendered"):
        parts.append(f"rendered {facts['jpeg']} ({facts['jpeg_bytes']:,} bytes, counted), which must be kept")
    return f"{outcome.source} -> {facts.get('output', outcome.output)}: {', '.join(parts)}, {outcome.seconds:.2f} s"


def _verdict(outcome: Outcome) -> str:
    status, facts = outcome.result.status, outcome.result.facts
    verdict, left_out = _mode(facts) if status == facts.get("mode") else status, facts.get("left_out")
    if "meaning_checked" in facts and not facts["raw"]:
        verdict += f" ({_mode(facts)})" + "; its meaning was never checked" * (not facts["meaning_checked"])
    return f"{outcome.source}: {verdict}" + (f"; left out: {', '.join(left_out)}" if left_out else "")


def _remarks(result: Result) -> list[str]:
    """What a batch's summary counts of a pack that it has written."""
    facts = result.facts if result.status == DONE and "sha256" in result.facts else {}
    return (
        [facts["mode"], *([f"{_GENERAL}, since {facts['not_coded']}"] if facts["not_coded"] else [])] if facts else []
    )


def _batch_summary(counts: Counter[str], totals: Counter[str], remarks: Counter[str], plan: Plan) -> str:
    names = {SKIPPED: "skipped as finished"}
    parts = [f"{count} {names.get(status, status)}" for status, count in sorted(counts.items())] or ["nothing to do"]
    parts += [f"{count} {remark}" for remark, count in sorted(remarks.items())]
    if plan.ignored:
        parts.append(f"{plan.ignored} other files skipped")
    if others := sorted(plan.not_archived.items()):
        parts.append(
            "not in the archive: " + ", ".join(f"{count} {name or 'without a suffix'}" for name, count in others)
        )
    if counts[DONE]:
        parts.append(_sizes(totals))
    if count := totals["jpeg_rendered"]:
        rendered = f"{count} JPEG{'s' * (count > 1)} rendered ({totals['jpeg_bytes']:,} bytes, counted)"
        parts.append(f"{rendered}, which must be kept: a sidecar is of no use without its JPEG")
    return "; ".join(parts)


@dataclass(frozen=True)
class Runner:
    jobs: int | None
    cluster: str | None
    quiet: bool
    as_json: bool

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Runner":
        """Take its own flags out of a command's options. A cluster's workers have other working folders."""
        runner = cls(*(options.pop(name) for name in ("jobs", "cluster", "quiet", "as_json")))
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
        elif verdicts and not self.quiet:
            click.echo(printable(_verdict(outcome)))

    def one(self, job: Job) -> None:
        if self.cluster:
            raise click.UsageError("--cluster is for folders")
        if self.as_json and job.output == PIPE:
            raise click.UsageError("--json and the data cannot share stdout; name an output file")
        self.use_threads()
        outcome = run(job)
        self._report(outcome, verdicts=False)
        if outcome.error:
            if job.output == PIPE and sys.__stdout__ and sys.stdout is sys.__stdout__:
                # Python flushes stdout as it ends, and would complain a second time of a closed pipe.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())
            raise click.exceptions.Exit(FAILURE)
        if not self.quiet:
            say(_summary(outcome))

    def _outcomes(self, plan: Plan, call: Call, alone: bool) -> Iterator[Outcome]:
        if self.cluster:
            from ..batch.cluster import run_on_cluster

            yield from run_on_cluster(plan.jobs, self.cluster, call.codec, call.options.get("checkpoint"))
        elif alone:
            self.use_threads()
            yield from map(run, plan.jobs)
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
        began, counts, totals, remarks = time.perf_counter(), Counter[str](), Counter[str](), Counter[str]()
        bar = tqdm(total=len(plan.jobs), unit="file", leave=False, disable=self.quiet or alone or None)
        try:
            with bar, closing(self._outcomes(plan, call, alone)) as outcomes:  # type: ignore[type-var]
                for outcome in outcomes:
                    with tqdm.external_write_mode():
                        self._report(outcome, verdicts and not (alone and outcome.error))
                    counts[outcome.result.status] += 1
                    totals.update({name: outcome.result.facts.get(name, 0) for name in _TOTALS})
                    remarks.update(_remarks(outcome.result))
                    bar.update()
        finally:
            remove_leftovers(job.output for job in plan.jobs if job.output)
        if not self.quiet and not alone:
            say(f"{_batch_summary(counts, totals, remarks, plan)}; {time.perf_counter() - began:.1f} s")
        if counts[FAILED]:
            raise click.exceptions.Exit(FAILURE)
