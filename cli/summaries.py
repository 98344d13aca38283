"""What the commands say of one file's outcome, and of a batch's."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..batch.folders import Survey
from ..batch.jobs import DONE, RAW, SKIPPED, TO_WRITE, Outcome, Plan, Result

_TOTALS = ("source_bytes", "output_bytes", "jpeg_bytes", "jpeg_rendered")
_NAMES = {SKIPPED: "skipped as finished"}
_GENERAL = "stored with general compression only"


def _sizes(facts: Mapping[str, Any]) -> str:
    before, after = facts["source_bytes"], facts["output_bytes"] + facts.get("jpeg_bytes", 0)
    ratio = f"{before / max(after, 1):.1f}:1" if before >= after else f"1:{after / max(before, 1):.1f}"
    return f"{before:,} -> {after:,} bytes ({ratio})"


def _mode(facts: Mapping[str, Any]) -> str:
    return facts["mode"] + (f" at {facts['psnr']:.2f} dB" if facts["psnr"] else "")


def summary(outcome: Outcome) -> str:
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


def verdict(outcome: Outcome) -> str:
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


def intention(outcome: Outcome) -> str:
    """A line of a dry run."""
    status, facts = outcome.result.status, outcome.result.facts
    if status != TO_WRITE:
        return f"{outcome.source}: {_NAMES.get(status, status)}"
    notes = ", replacing it" * facts.get("replaces", False)
    notes += f", rendering {facts['jpeg']}" if facts.get("jpeg_rendered") else ""
    return f"{outcome.source} -> {facts.get('output', outcome.output)}{notes}"


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    _totals: Counter[str] = field(default_factory=Counter)
    _remarks: Counter[str] = field(default_factory=Counter)

    def add(self, result: Result) -> None:
        self.counts[result.status] += 1
        self._totals.update({name: result.facts.get(name, 0) for name in _TOTALS})
        self._remarks.update(_remarks(result))

    def summary(self, plan: Plan, survey: Survey) -> str:
        counts, totals = self.counts + Counter({RAW: plan.raws}), self._totals
        parts = [f"{count} {_NAMES.get(status, status)}" for status, count in sorted(counts.items())]
        parts = (parts or ["nothing to do"]) + [f"{count} {remark}" for remark, count in sorted(self._remarks.items())]
        if plan.ignored:
            parts.append(f"{plan.ignored} other files skipped")
        parts += [f"{count} {reason} skipped" for reason, count in sorted(Counter(survey.skipped.values()).items())]
        if others := sorted(plan.not_archived.items()):
            named = (f"{count} {name or 'without a suffix'}" for name, count in others)
            parts.append(f"not in the archive: {', '.join(named)}")
        if counts[DONE]:
            parts.append(_sizes(totals))
        if (count := totals["jpeg_rendered"]) and not counts[TO_WRITE]:
            rendered = f"{count} JPEG{'s' * (count > 1)} rendered ({totals['jpeg_bytes']:,} bytes, counted)"
            parts.append(f"{rendered}, which must be kept: a sidecar is of no use without its JPEG")
        return "; ".join(parts)
