"""Planning `rawmeta unpack`, and removing the packs whose files are back on the disk."""

import dataclasses
import hashlib
from collections import Counter
from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...base.properties import FileState, read_properties
from ...codec.pack.api import Pack, open_pack, read_pack_bytes
from ...codec.pack.bitstream.files import FileEntry
from ..calls import CodecCall
from ..dry_run import is_dry_run
from ..folders import Tree, fold_name
from ..jobs import Finish, Job, Plan, Result
from ..outputs import batch_output
from ..trees import sources_under
from .mirror import Mirror
from .names import is_pack, raw_name, stands_for_original
from .originals import hard_link_groups, is_copy_of, properties_not_held, recorded_properties
from .removal import reason_to_keep, removal_facts, remove_file, sync_keeper, without_inner_links
from .replacing import discard_successors
from .unpacking import DNG_SUFFIX, UnpackFlags, UnpackOutputs, dng_name, jpeg_path, unpack_file, unpack_hard_links

Outputs = dict[Path, UnpackOutputs]


def _unpacked_files(pack: Pack, outputs: Outputs) -> dict[Path, FileEntry]:
    """Return the path of every file that the exact `pack` is unpacked to, for all its `outputs`, with its entry.

    `outputs` maps each hard link of the pack to where its raw is written: one place if it is exact, and one if it is
    lossy. An entry is the size, hash and properties that the pack records of a file.
    """
    raws = [choices.exact.path for choices in outputs.values() if choices.exact]
    files = dict.fromkeys(raws, pack.raw)
    if pack.jpeg:
        files |= {jpeg_path(pack.jpeg, raw): pack.jpeg for raw in raws}
    return files


def _what_is_missing(path: Path, entry: FileEntry) -> str | None:
    """Say what a pack has in `entry` that the file at `path` lacks, or return None if that has it all.

    A file that was there already may have been given another time, mode or tag since. That gives only a warning.
    `entry` is the size, hash and properties that the pack records of the file.
    """
    if not is_copy_of(path, entry):
        return f"it holds another {path.name} than the one that is there"
    present = read_properties(path)
    lost = sorted((entry.attributes or {}).keys() - (present.attributes or {}).keys())
    if lost:
        return f"it holds attributes that {path} lacks ({', '.join(lost)})"
    recorded = recorded_properties(entry)
    differences = properties_not_held(present, dataclasses.replace(recorded, owner=None)) if entry.mode else []
    if differences:
        warn(f"{path} keeps its own {', '.join(differences)}, although the pack had recorded otherwise")
    return None


def _remove_pack(call: CodecCall, outputs: Outputs, folder: Path, state: FileState | None, result: Result) -> Result:
    """Remove the pack whose names are the keys of `outputs`, once all its files are read back from the disk identical.

    It was found under `folder`, and was in `state` before the job with `call` that gave `result`. `outputs` maps each
    hard link of the pack to where its raw is written: one place if it is exact, and one if it is lossy. Return
    `result`, with the facts of the removal, or with the reason why the pack stays.
    """
    names = list(outputs)
    data = read_pack_bytes(names[0])
    pack = open_pack(data, max_pixels=call.max_pixels)
    reason = "it is lossy" if pack.is_lossy else reason_to_keep(names, [folder])
    files = _unpacked_files(pack, outputs)
    present = {path: entry for path, entry in files.items() if path.exists()}
    keepers = {} if reason or is_dry_run() else {path: sync_keeper(path) for path in present}
    for path, entry in (present if is_dry_run() else files).items():
        reason = reason or _what_is_missing(path, entry)
    if reason:
        return Result(result.status, {**result.facts, **removal_facts([], {names[0]: reason}, folder, result)})
    if not is_dry_run():
        if state is None or not files or keepers.keys() != files.keys():
            raise TriptychError("its files changed while they were checked, so it stays", "run the command again")
        discard_successors(names)
        remove_file(names, state, hashlib.sha256(data).digest(), keepers)
    facts = removal_facts([(names, state)] if state else [], {}, next(iter(files), folder), result)
    return Result(result.status, {**result.facts, **facts, "freed_bytes": 0})


def _prepare_removal(call: CodecCall, outputs: Outputs, folder: Path) -> Finish:
    """Note the state of the pack in `outputs`, under `folder`. Return the step that removes it after `call`.

    `outputs` maps each hard link of the pack to where its raw is written: one place if it is exact, and one if it is
    lossy. The step is a function that takes the job's result and adds its own facts. `call` holds the codec's options.
    """
    return partial(_remove_pack, call, outputs, folder, FileState.at(next(iter(outputs))))


def unpack_job(call: CodecCall, outputs: Outputs, folder: Path, flags: UnpackFlags) -> Job:
    """Return the job that unpacks one pack under `folder`, with the decoder's options in `call`.

    `outputs` maps each hard link of the pack to where its raw is written: one place if it is exact, and one if it is
    lossy. `flags` says which of `-f`, `--all`, `--compress`, `--salvage` and the removal of packs were asked for.
    """
    source = next(iter(outputs))
    if len(outputs) > 1:
        work = partial(unpack_hard_links, call, outputs, flags)
    else:
        work = partial(unpack_file, call, source, outputs[source], flags)
    prepare = partial(_prepare_removal, call, outputs, folder) if flags.remove_packs else None
    expected = [choices.expected_path(name) for name, choices in outputs.items()]
    # An unfinished copy of a pack, from a `pack` that was killed, would count as one of its hard links.
    other_outputs = (*filter(None, expected), *(outputs if flags.remove_packs else ()))
    return Job(source, expected[0], work, prepare, other_outputs)


def _default_output_key(pack: Path) -> tuple[Path, str]:
    """Return a key that is equal for two packs whose default outputs would have one path, in any letter case."""
    output_path = UnpackOutputs.for_single_pack(pack, pack.parent, force=False).expected_path(pack) or pack
    return pack.parent, fold_name(output_path.name)


def _unpack_jobs(
    call: CodecCall, packs: list[Path], folder: Path, destination: Path, tree: Tree, flags: UnpackFlags
) -> list[Job]:
    """Return the jobs that unpack `packs`, from `tree`, the listing of `folder`, to their places under `destination`.

    `call` holds the decoder's options. `flags` says which of `-f`, `--all`, `--compress`, `--salvage` and the removal
    of packs were asked for. Where a DNG would have another file's name, it keeps the raw's suffix too, as in
    `a.NEF.dng`.
    """
    name_counts = Counter(map(_default_output_key, packs))
    if flags.everything and folder != destination:
        name_counts.update((path.parent, fold_name(path.name)) for path in {*tree.files, *tree.links} - {*packs})
    outputs = {}
    for pack in packs:
        exact_name = raw_name(pack, lossy=False)
        lossy_name = raw_name(pack, lossy=True)
        if lossy_name:
            clashes = name_counts[_default_output_key(pack)] > 1
            lossy_name = lossy_name + DNG_SUFFIX if clashes else dng_name(lossy_name)
        output_folder = destination / pack.parent.relative_to(folder)
        outputs[pack] = UnpackOutputs(
            exact=batch_output(output_folder / exact_name, tree, flags.force) if exact_name else None,
            lossy=batch_output(output_folder / lossy_name, tree, flags.force) if lossy_name else None,
        )
    groups = hard_link_groups(packs)
    return [unpack_job(call, {name: outputs[name] for name in names}, folder, flags) for names in groups]


def _with_contested_copies_first(plan: Plan, unpack_jobs: list[Job]) -> Plan:
    """Return `plan` with those copies in its setup whose names `unpack_jobs` want too. A plain file wins.

    A copy here is a job that copies a plain file. The setup is the jobs that run before all others, so such a file
    takes its name before a pack can be unpacked to it.
    """
    unpacked = {path for job in unpack_jobs for path in job.other_outputs}
    packs = {job.source for job in unpack_jobs}
    first = [job for job in plan.jobs if job.source not in packs and not unpacked.isdisjoint(job.other_outputs)]
    sources = {job.source for job in first}
    jobs = [job for job in plan.jobs if job.source not in sources]
    return dataclasses.replace(plan, jobs=jobs, setup=[*plan.setup, *first])


def plan_unpacking(call: CodecCall, folder: Path, destination: Path, flags: UnpackFlags) -> Plan:
    """Plan a job for each pack under `folder`, to unpack it at the same place under `destination`.

    `call` holds the decoder's options, and `flags` the command's others. With `--all`, all else is copied there.
    """
    if flags.everything:
        mirror = Mirror.survey(folder, destination)
        packs = list(filter(stands_for_original, mirror.tree.files))
        jobs = _unpack_jobs(call, packs, folder, mirror.destination, mirror.tree, flags)
        plan = mirror.complete(jobs, sorted({*mirror.tree.files} - {*packs}), flags.force, updates=False)
        return _with_contested_copies_first(plan, jobs)
    tree = sources_under(folder, destination)
    packs = list(filter(is_pack, without_inner_links(tree.files, folder) if flags.remove_packs else tree.files))
    return Plan(_unpack_jobs(call, packs, folder, destination, tree, flags), ignored_count=len(tree.files) - len(packs))
