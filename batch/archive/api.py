"""The jobs on folders of packs, for Python programs. Each does what the `rawmeta` command of its name does."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...base.errors import TriptychError, check_range
from ...base.limits import MAX_PIXELS
from ...codec.common.rate_control import DEFAULT_EFFORT, Target
from ...codec.common.weights import CheckpointPath
from ..calls import CodecCall
from ..execution import check_call, run_elsewhere, run_here, run_plan
from ..folders import WalkContext, using_walk_context
from ..jobs import FAILED, Job, Outcome, Plan
from ..verify import plan_rawmeta_checks
from .listing import ListedFile, Listing, Total, list_archive
from .pack_plans import PackFlags, plan_packing
from .rewriting import plan_rewriting
from .strict import plan_strict_checks
from .unpack_plans import plan_unpacking
from .unpacking import UnpackFlags

__all__ = [
    "Batch",
    "ListedFile",
    "Listing",
    "Report",
    "Total",
    "list_archive",
    "pack_folder",
    "repack_folder",
    "repair_folder",
    "unpack_folder",
    "verify_folder",
]

Folder = str | os.PathLike[str]
_MAX_WORKERS = 1024


@dataclass(frozen=True)
class Batch:
    """How the jobs are found, run and reported. The fields mean what the commands' flags of the same names do."""

    #: The number of worker processes. With None, the jobs run one after another in the calling process.
    jobs: int | None = None
    cluster: str | None = None
    exclude: Sequence[str] = ()
    dry_run: bool = False
    checkpoint: CheckpointPath = None
    max_pixels: int = MAX_PIXELS
    #: This is called with each file's report, as soon as that file is finished.
    on_file: Callable[[dict[str, Any]], None] | None = None


@dataclass(frozen=True)
class Report:
    """What became of each file of a folder."""

    #: For each file, what the command prints with `--json`: its `source`, `status`, `warnings`, `error` and so on.
    files: list[dict[str, Any]]
    #: The files and folders that were skipped on purpose, such as a trash folder, each with the reason.
    skipped: dict[Path, str]
    #: For `pack_folder` without `everything`: how many files of each suffix are not in the archive.
    not_archived: dict[str, int]

    @property
    def failures(self) -> list[dict[str, Any]]:
        """The reports of the files whose jobs failed, each as the dictionary that `--json` prints."""
        return [file for file in self.files if file["status"] == FAILED]

    @property
    def ok(self) -> bool:
        """Whether no file failed, so that the command's exit code would be 0."""
        return not self.failures


def _folder(path: Folder) -> Path:
    """Return `path` as an absolute one, which a cluster needs. Raise an error unless it is a folder."""
    if not Path(path).is_dir():
        raise TriptychError("there is no such folder", "check the path", path)
    return Path(path).absolute()


def _run(make_plan: Callable[[CodecCall], Plan], batch: Batch | None, checks: bool = False, **options: Any) -> Report:
    """Plan and run a batch of rawmeta's jobs, and return the report of what became of each file.

    `make_plan` makes the plan from a call that holds the codec's keyword `options`. `batch` says how the jobs are run
    (workers, exclusions, a dry run and so on), or is None for the defaults. `checks` says that the jobs only check
    files and write none.
    """
    batch = batch or Batch()
    if batch.jobs is not None:
        check_range("the number of jobs", batch.jobs, 1, _MAX_WORKERS)
    checkpoint = batch.checkpoint and Path(batch.checkpoint).absolute()
    call = CodecCall("rawmeta", {**options, "checkpoint": checkpoint, "max_pixels": batch.max_pixels})
    check_call(call)

    def run_jobs(jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Yield the outcomes of `jobs`, which run in workers if any were asked for, but here in a dry run."""
        if batch.dry_run or not (batch.jobs or batch.cluster):
            return (run_here(job, batch.dry_run, checks) for job in jobs)
        return run_elsewhere(jobs, call, batch.jobs, batch.cluster)

    files = []
    exclude = [batch.exclude] if isinstance(batch.exclude, str) else batch.exclude
    with using_walk_context(WalkContext(exclude)) as walks:
        plan = make_plan(call)
        with closing(run_plan(plan, walks, run_jobs, batch.dry_run)) as outcomes:
            for outcome in outcomes:
                files.append(outcome.to_json())
                if batch.on_file:
                    batch.on_file(files[-1])
    return Report(files, walks.skipped, dict(plan.not_archived))


def pack_folder(
    folder: Folder,
    destination: Folder | None = None,
    *,
    everything: bool = False,
    remove_originals: bool = False,
    with_jpegs: bool = False,
    parity: float | None = None,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    effort: int = DEFAULT_EFFORT,
    force: bool = False,
    batch: Batch | None = None,
) -> Report:
    """Pack the raws under `folder` into `destination`, or in place. `everything` is the command's `--all`.

    With `everything`, JPEGs are packed too, and all other files are copied. `remove_originals` deletes each original
    once its pack has been checked. `with_jpegs` puts a raw's JPEG into the raw's pack. `parity` is the amount of repair
    data in percent, or None for the default. One of `quality`, `bpp` and `psnr` asks for lossy packs with that target.
    `force` allows an existing pack to be replaced, if nothing in it is lost. `batch` says how the jobs are run
    (workers, exclusions, a dry run and so on), or is None for the defaults.
    """
    Target(quality, bpp, psnr, effort)
    flags = PackFlags(force, with_jpegs, everything, remove_originals)
    places = _folder(folder), Path(destination or folder).absolute()
    # A batch hashes its options as the command gives them, where these numbers are floats.
    numbers = {"quality": quality, "bpp": bpp, "psnr": psnr, "parity": parity}
    options = {name: None if value is None else float(value) for name, value in numbers.items()}
    return _run(lambda call: plan_packing(call, *places, flags), batch, False, effort=effort, device="auto", **options)


def unpack_folder(
    archive: Folder,
    destination: Folder | None = None,
    *,
    everything: bool = False,
    remove_packs: bool = False,
    salvage: bool = False,
    compress: bool = False,
    force: bool = False,
    batch: Batch | None = None,
) -> Report:
    """Unpack the packs under `archive` into `destination`, or in place. `everything` is the command's `--all`.

    With `everything`, all other files are copied too. `remove_packs` deletes each pack once its files are back on the
    disk. `salvage` saves what is left of a pack that is past repair. `compress` stores the samples of a lossy pack's
    DNG as lossless JPEG. `force` allows a DNG that rawmeta rebuilt to be replaced. `batch` says how the jobs are run
    (workers, exclusions, a dry run and so on), or is None for the defaults.
    """
    flags = UnpackFlags(force, compress, salvage, everything, remove_packs)
    places = _folder(archive), Path(destination or archive).absolute()
    return _run(lambda call: plan_unpacking(call, *places, flags), batch, device="auto")


def verify_folder(
    archive: Folder,
    *,
    raw: Folder | None = None,
    strict: bool = False,
    checksums: Folder | None = None,
    quick: bool = False,
    batch: Batch | None = None,
) -> Report:
    """Check the packs and sidecars under `archive`, against the originals under the folder `raw` if that is given.

    `checksums` is the file that the command takes as `--list`, and implies `strict`. That file lists SHA-256 hashes and
    names. With `strict`, even repairable damage fails, and so does any file of `raw` or of the list that the archive
    lacks. With `quick`, nothing is decoded. `batch` says how the jobs are run (workers, exclusions, a dry run and so
    on), or is None for the defaults.
    """
    paths = [_folder(archive)]
    source = None if raw is None else _folder(raw)

    def make_plan(call: CodecCall) -> Plan:
        """Plan the strict or the ordinary checks of the archive, with the decoder's options in `call`."""
        if strict or checksums is not None:
            return plan_strict_checks(call, paths, quick, None, source, None if checksums is None else Path(checksums))
        return plan_rawmeta_checks(call, paths, quick, None, source)

    return _run(make_plan, batch, checks=True, device="auto")


def repack_folder(
    archive: Folder, *, parity: float | None = None, effort: int = DEFAULT_EFFORT, batch: Batch | None = None
) -> Report:
    """Replace each pack under `archive` that would be smaller, or newly protected by parity, if it were made now.

    `parity` is the amount of repair data in percent, if a certain one is wanted. `effort` is the encoder's. `batch`
    says how the jobs are run (workers, exclusions, a dry run and so on), or is None for the defaults.
    """
    paths = [_folder(archive)]
    return _run(lambda call: plan_rewriting(call, paths, repairing=False), batch, parity=parity, effort=effort)


def repair_folder(archive: Folder, *, batch: Batch | None = None) -> Report:
    """Replace each damaged pack under `archive` by the mended one, where its parity reaches that far.

    `batch` says how the jobs are run (workers, exclusions, a dry run and so on), or is None for the defaults.
    """
    paths = [_folder(archive)]
    return _run(lambda call: plan_rewriting(call, paths, repairing=True), batch)
