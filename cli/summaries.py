"""The lines that the commands print about one file, and about a whole batch."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..batch.folders import WalkContext
from ..batch.jobs import DONE, SKIPPED, SKIPPED_AS_RAW, WOULD_WRITE, Outcome, Plan, Result

#: The facts of a job that a batch adds up.
_SUMMED_FACTS = ("source_bytes", "output_bytes", "jpeg_bytes", "jpeg_rendered", "removed_bytes", "freed_bytes")
#: The facts of a pack's job that a batch counts, with their words.
_COUNTED_FACTS = {
    "damage": "damaged but repairable",
    "repaired": "repaired",
    "updated": "brought up to date",
    "jpeg_differs": "with a JPEG that differs",
}


def _status_text(status: str) -> str:
    """Return a job's status in words for people, which differ from those of `--json` only for `skipped`."""
    return "skipped as finished" if status == SKIPPED else status


def _sizes_text(facts: Mapping[str, Any]) -> str:
    """Format the sizes in a job's `facts` as `1,000 -> 100 bytes (10.0:1)`. A rendered JPEG counts as output.

    The facts are `source_bytes`, `output_bytes` and perhaps `jpeg_bytes`, the size of a guide that was rendered from a
    raw.
    """
    before = facts["source_bytes"]
    after = facts["output_bytes"] + facts.get("jpeg_bytes", 0)
    ratio = f"{before / max(after, 1):.1f}:1" if before >= after else f"1:{after / max(before, 1):.1f}"
    return f"{before:,} -> {after:,} bytes ({ratio})"


def _mode_text(facts: Mapping[str, Any]) -> str:
    """Format the mode in the `facts` of a sidecar or pack, with its PSNR if it has one: `lossy at 52.10 dB`.

    The mode is a word, such as `lossy`, that says whether the raw comes back exactly.
    """
    return f"{facts['mode']} at {facts['psnr']:.2f} dB" if facts["psnr"] else facts["mode"]


def _not_coded_text(facts: Mapping[str, Any]) -> str:
    """Say why the pack with these `facts` holds its raw as plain compressed bytes, rather than as coded samples."""
    return f"stored with general compression only, since {facts['not_coded']}"


def _removal_text(count: int, removed_bytes: int, freed_bytes: int) -> str:
    """Say that `count` files of `removed_bytes` together were removed, and that this freed `freed_bytes`."""
    text = f"{count} {'file' if count == 1 else 'files'} removed ({removed_bytes:,} bytes)"
    return f"{text}, {freed_bytes:,} bytes freed" if freed_bytes > 0 else text


def _removal_remarks(facts: Mapping[str, Any]) -> list[str]:
    """Return the phrases that say what the job with these `facts` has removed, and what it has not.

    Those are the source files that a flag such as `--remove-originals` removes once their outputs are checked.
    """
    remarks = [f"{path} stays, since {reason}" for path, reason in facts.get("kept", {}).items()]
    if facts.get("removed"):
        remarks.append(_removal_text(len(facts["removed"]), facts["removed_bytes"], facts["freed_bytes"]))
    return remarks


def summary_line(outcome: Outcome) -> str:
    """Return the line that reports a successful job on a single file: its paths, sizes, mode and time."""
    facts = outcome.result.facts
    if outcome.result.status == SKIPPED:
        return "; ".join([f"{facts['output']} is there already, with the same bytes", *_removal_remarks(facts)])
    if outcome.result.status != DONE:
        return "; ".join(_removal_remarks(facts)) or f"{outcome.source}: {outcome.result.status}"
    parts = [_sizes_text(facts)]
    if facts["bpp"] is not None:
        parts.append(f"{facts['bpp']:.4g} bpp")
    if "mode" in facts:
        parts.append(_mode_text(facts))
    if facts.get("with_jpeg"):
        parts.append(f"with {facts['with_jpeg']}")
    if facts.get("not_coded"):
        parts.append(_not_coded_text(facts))
    if facts.get("no_parity"):
        parts.append("no parity")
    if facts.get("repaired"):
        parts.append(f"repaired ({facts['repaired']})")
    if "frames" in facts:
        parts.append(f"{facts['frames']} frames at {facts['frames_per_second']:.1f} frames per second")
    if facts.get("jpeg_rendered"):
        parts.append(f"rendered {facts['jpeg']} ({facts['jpeg_bytes']:,} bytes, counted), which must be kept")
    line = f"{outcome.source} -> {facts.get('output', outcome.output)}: {', '.join(parts)}, {outcome.seconds:.2f} s"
    return "; ".join([line, *_removal_remarks(facts)])


def verdict_line(outcome: Outcome) -> str:
    """Return the line that `verify` prints for one file: its verdict, and any metadata that the file does not store."""
    status = outcome.result.status
    facts = outcome.result.facts
    verdict = _mode_text(facts) if status == facts.get("mode") else status
    decoded_without_raw = "meaning_checked" in facts and not facts["raw"]
    if decoded_without_raw:
        verdict += f" ({_mode_text(facts)})"
        if not facts["meaning_checked"]:
            verdict += "; its meaning was never checked"
    if facts.get("left_out"):
        verdict += f"; left out: {', '.join(facts['left_out'])}"
    if facts.get("jpeg_differs"):
        verdict += "; its JPEG differs"
    if facts.get("damage"):
        verdict += "; damaged, but repairable"
    return f"{outcome.source}: {verdict}"


def dry_run_line(outcome: Outcome) -> str:
    """Return the line that a dry run prints for one job: what it would write, or why it would write nothing."""
    status = outcome.result.status
    facts = outcome.result.facts
    remarks = _removal_remarks(facts)
    if facts.get("would_remove"):
        remarks.append(f"would remove {', '.join(facts['would_remove'])}")
    if status != WOULD_WRITE:
        return "; ".join([f"{outcome.source}: {_status_text(status)}", *remarks])
    line = f"{outcome.source} -> {facts.get('output', outcome.output)}"
    if facts.get("replaces"):
        line += ", replacing it"
    if facts.get("only_if_better"):
        line += " if that makes it smaller or protects it"
    if facts.get("jpeg_rendered"):
        line += f", rendering {facts['jpeg']}"
    return "; ".join([line, *remarks])


def _pack_remarks(result: Result) -> list[str]:
    """Return the phrases that a batch counts for a job that packed or unpacked a file, and none for any other job.

    They are the pack's mode, what it lacks and why, its damage, and why a file was not removed.
    """
    facts = result.facts
    remarks = [f"kept, since {reason}" for reason in facts.get("kept", {}).values()]
    remarks += ["would be removed"] * len(facts.get("would_remove", ()))
    remarks += [text for name, text in _COUNTED_FACTS.items() if facts.get(name)]
    if result.status == DONE and "sha256" in facts:
        remarks.append(facts["mode"])
        if facts["not_coded"]:
            remarks.append(_not_coded_text(facts))
        if facts["no_parity"]:
            remarks.append("without parity, for lack of room")
    return remarks


@dataclass
class BatchTotals:
    """The running totals of a batch, from which its last line is made."""

    status_counts: Counter[str] = field(default_factory=Counter)
    #: How many files were removed, and how many were compared with an original.
    removed_count: int = 0
    compared_count: int = 0
    _fact_sums: Counter[str] = field(default_factory=Counter)
    _remark_counts: Counter[str] = field(default_factory=Counter)

    def add(self, result: Result) -> None:
        """Count one job's status, sizes and remarks into the totals.

        `result` is what the job returned. A remark is a phrase about a pack, such as its mode or why a file was kept.
        """
        self.status_counts[result.status] += 1
        self._fact_sums.update({name: result.facts.get(name, 0) for name in _SUMMED_FACTS})
        self.removed_count += len(result.facts.get("removed", ()))
        self.compared_count += bool(result.facts.get("raw"))
        self._remark_counts.update(_pack_remarks(result))

    def summary(self, plan: Plan, walks: WalkContext) -> str:
        """Return the batch's last line: the jobs by status, what `plan` and `walks` left out, and the sizes.

        `walks` records the paths that were skipped in listing the source folders, each with its reason.
        """
        counts = self.status_counts + Counter({SKIPPED_AS_RAW: plan.raw_count})
        parts = [f"{count} {_status_text(status)}" for status, count in sorted(counts.items())] or ["nothing to do"]
        parts += [f"{count} {remark}" for remark, count in sorted(self._remark_counts.items())]
        if plan.ignored_count:
            parts.append(f"{plan.ignored_count} other files skipped")
        parts += [f"{count} {reason} skipped" for reason, count in sorted(Counter(walks.skipped.values()).items())]
        if plan.not_archived:
            kinds = (f"{count} {suffix or 'without a suffix'}" for suffix, count in sorted(plan.not_archived.items()))
            parts.append(f"not in the archive: {', '.join(kinds)}")
        if counts[DONE]:
            parts.append(_sizes_text(self._fact_sums))
        if self.removed_count:
            sums = self._fact_sums
            parts.append(_removal_text(self.removed_count, sums["removed_bytes"], sums["freed_bytes"]))
        rendered_count = self._fact_sums["jpeg_rendered"]
        if rendered_count and not counts[WOULD_WRITE]:
            noun = "JPEG" if rendered_count == 1 else "JPEGs"
            rendered = f"{rendered_count} {noun} rendered ({self._fact_sums['jpeg_bytes']:,} bytes, counted)"
            parts.append(f"{rendered}, which must be kept: a sidecar is of no use without its JPEG")
        return "; ".join(parts)
