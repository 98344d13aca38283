"""`rawmeta repack` and `rawmeta repair`, which replace packs in place."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...base.properties import FileState, read_properties
from ...codec.pack.api import check_pack, open_pack, read_pack_bytes, repack, repair
from ..calls import CodecCall
from ..dry_run import stop_if_dry_run
from ..folders import files_under
from ..jobs import DONE, KEPT, Finish, Job, Plan, Result
from .facts import pack_facts, pack_size_facts, repair_advice, repairable_damage
from .names import is_pack
from .originals import hard_link_groups
from .removal import reason_to_keep, without_inner_links
from .replacing import discard_successors, install_successor, successor_path, write_successor

# The statuses of these jobs, beside `done`.
INTACT = "intact"
UP_TO_DATE = "up to date"


def _leave_successor(call: CodecCall, names: Sequence[Path], old_data: bytes, new_data: bytes) -> Result:
    """Write `new_data` as the successor of the pack `old_data` at `names`, and return the result that describes it.

    `call` gives the pixel limit. A successor is a new pack that waits under a hidden name beside an old one, to be
    checked and then replace it. `names` are the paths of the pack's hard links.
    """
    write_successor(names, new_data, read_properties(names[0]))
    pack = open_pack(new_data, max_pixels=call.max_pixels)
    sizes = pack_size_facts(pack, source_bytes=len(old_data), output_bytes=len(new_data))
    return Result(facts=sizes | pack_facts(pack, call.max_pixels))


def _repack(call: CodecCall, names: Sequence[Path], folders: Sequence[Path]) -> Result:
    """Write a successor for the pack at `names`, found in `folders`, if one with `call`'s options would be better.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it.
    `names` are the paths of the pack's hard links. `folders` are those that the user named. Better means smaller, or
    newly protected by parity.
    """
    data = read_pack_bytes(names[0])
    damage = repairable_damage(check_pack(data, max_pixels=call.max_pixels))
    reason = reason_to_keep(names, folders)
    if reason:
        warn(f"it is not repacked, since {reason}")
        return Result(KEPT, {"kept": {str(names[0]): reason}})
    stop_if_dry_run(replaces=True, only_if_better=True)
    new_data = repack(data, **call.options)
    if new_data != data:
        return _leave_successor(call, names, data, new_data)
    discard_successors(names)
    if damage:
        warn(repair_advice(damage))
    return Result(UP_TO_DATE, {"damage": damage})


def _repair(call: CodecCall, names: Sequence[Path], folders: Sequence[Path]) -> Result:
    """Write a successor for the pack at `names`, found in `folders`, if it is damaged. `call` gives the pixel limit.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it. Here
    it is the mended pack. `names` are the paths of the pack's hard links. `folders` are those that the user named.
    """
    data = read_pack_bytes(names[0])
    damage = repairable_damage(check_pack(data, max_pixels=call.max_pixels))
    if damage is None:
        return Result(INTACT)
    reason = reason_to_keep(names, folders)
    if reason:
        remedy = "name a folder that holds all its links, or repair a copy of it"
        raise TriptychError(f"it is damaged ({damage}), but is not replaced, since {reason}", remedy)
    stop_if_dry_run(replaces=True, damage=damage)
    result = _leave_successor(call, names, data, repair(data, max_pixels=call.max_pixels))
    return Result(facts={**result.facts, "repaired": damage})


def _resume(call: CodecCall, names: Sequence[Path]) -> Result:
    """Report the successor that waits at `names` from a killed run. `call` gives the pixel limit.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it.
    `names` are the paths of the pack's hard links. The result has the sizes and facts of the successor, which the job's
    last step will put in place.
    """
    stop_if_dry_run(replaces=True)
    pack = open_pack(successor_path(names[0]), max_pixels=call.max_pixels)
    sizes = pack_size_facts(pack, source_bytes=names[0].stat().st_size, output_bytes=pack.packed_bytes)
    return Result(facts=sizes | pack_facts(pack, call.max_pixels))


def _install(call: CodecCall, states: dict[Path, FileState | None], result: Result) -> Result:
    """Replace the packs in `states` by their successors, if the job with `call` that gave `result` has written any.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it.
    `states` maps each pack's path to its state from before the job. `result` is returned as it is.
    """
    if result.status == DONE:
        install_successor(states, call.max_pixels, call.options.get("checkpoint"))
    return result


def _prepare_install(call: CodecCall, names: Sequence[Path]) -> Finish:
    """Note the state of the pack at `names`, and return the step that replaces it after a job with `call`.

    `names` are the paths of the pack's hard links. The step is a function that takes the job's result, and puts in
    place the new pack that the job has written beside the old one, if any.
    """
    return partial(_install, call, {name: FileState.at(name) for name in names})


def _half_replaced(groups: list[tuple[Path, ...]]) -> dict[tuple[Path, ...], tuple[Path, ...]]:
    """Find the packs among `groups` of hard links that a killed run replaced under only some of their names.

    Return a map from the names that still have the old pack to those that have its successor. A successor is a new pack
    that waits under a hidden name beside an old one, to be checked and then replace it. Each of `groups` is the paths
    of one pack. A run is one invocation of `repack` or `repair`.
    """
    waiting = {names: FileState.at(successor_path(names[0])) for names in groups}
    if not any(waiting.values()):
        return {}
    by_identity = {state.identity: names for names in groups if (state := FileState.at(names[0]))}
    return {
        names: by_identity[state.identity]
        for names, state in waiting.items()
        if state and state.identity in by_identity
    }


def plan_rewriting(call: CodecCall, paths: Sequence[Path], repairing: bool) -> Plan:
    """Plan a job to repack, or if `repairing` to repair, each pack in or under `paths`, with the options in `call`."""
    folders = [path if path.is_dir() else path.parent for path in paths]
    packs: dict[Path, Path] = {}
    ignored_count = 0
    for path in paths:
        files = without_inner_links(files_under(path), path) if path.is_dir() else [path]
        found = [file for file in files if file == path or is_pack(file)]
        ignored_count += len(files) - len(found)
        # A name that is listed twice must not count as two hard links.
        packs |= {file.parent.resolve() / file.name: file for file in found}
    groups = hard_link_groups(packs.values())
    half_replaced = _half_replaced(groups)
    already_replaced = set(half_replaced.values())
    jobs = []
    for names in (names for names in groups if names not in already_replaced):
        if names in half_replaced:
            work = partial(_resume, call, names)
        else:
            work = partial(_repair if repairing else _repack, call, names, folders)
        other_outputs = (*names, *map(successor_path, names))
        jobs.append(Job(names[0], names[0], work, partial(_prepare_install, call, names), other_outputs))
    return Plan(jobs, ignored_count)
