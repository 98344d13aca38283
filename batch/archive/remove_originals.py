"""What follows the packing of a file: bringing an earlier pack up to date, and removing the originals."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ... import checkpoints
from ...base.errors import TriptychError, as_triptych_error
from ...base.properties import FileState
from ...codec.common.weights import find_checkpoint
from ...codec.pack.api import Pack, open_pack, read_pack_bytes, repair, update_pack
from ...codec.pack.bitstream.files import FileEntry
from ..calls import CodecCall
from ..dry_run import is_dry_run
from ..jobs import DONE, KEPT, SKIPPED, Finish, Result
from ..sidecars import has_lossy_target
from .names import has_pack_name
from .originals import (
    ChangedError,
    Original,
    changed_error,
    check_unchanged,
    is_copy_of,
    properties_not_held,
    recorded_properties,
)
from .packing import pack_permissions
from .removal import reason_not_worth_it, reason_to_keep, removal_facts, remove_file, set_aside, sync_keeper
from .replacing import discard_successors, install_successor, read_back, write_successor

States = dict[Path, FileState | None]
_JPEG_DIFFERS = "it is not the JPEG in the pack"


@dataclass(frozen=True)
class Packed:
    """One original with its pack."""

    #: The original's hard links, each with the path of its pack.
    packs: dict[Path, Path]
    #: The separate JPEG that goes into the pack.
    jpeg: Path | None
    #: The folders that the user named, or that the named files lie in.
    folders: tuple[Path, ...]

    @property
    def names(self) -> list[Path]:
        """The paths of the original that is being packed: one for each of its hard links."""
        return list(self.packs)

    @property
    def files(self) -> list[list[Path]]:
        """The names of each file in the pack. The JPEG is first: once the raw has gone, no later run would find it.

        A file's names are the paths of its hard links. The files are a raw, and any JPEG that is packed with it.
        """
        return [[self.jpeg], self.names] if self.jpeg else [self.names]


def check_options_allow_removal(call: CodecCall) -> None:
    """Raise an error if packs that are made with the options in `call` could never stand in for their originals."""
    if has_lossy_target(call.options):
        raise TriptychError("originals are never removed for lossy packs", "leave out the quality, or the removal")
    checkpoint = call.options.get("checkpoint")
    if checkpoint and checkpoints.by_hash("rawmeta", find_checkpoint("rawmeta", checkpoint).hash) is None:
        cause = "originals are never removed for packs that need your own checkpoint"
        raise TriptychError(cause, "leave out --checkpoint, or the removal")


def _is_stale(entry: FileEntry, original: Original, pack: Path, removes: bool) -> bool:
    """Return whether `entry`, in the earlier `pack`, lacks properties that `original` has now.

    If the job `removes` the original, all must be recorded. Otherwise it is enough that they would come back. `entry`
    is what the pack at the path `pack` records of the file, and `original` is that file as just read.
    """
    present = recorded_properties(original.file)
    if removes:
        return (recorded_properties(entry), entry.name) != (present, original.file.name)
    return bool(properties_not_held(recorded_properties(entry), present, pack))


def _update_earlier_pack(call: CodecCall, packed: Packed, removes: bool) -> bool:
    """Write the pack of `packed` again if it lacks its files' present properties. Return whether it was written.

    If the job `removes` the originals, the pack must also be undamaged, have the parity that `call` asks for, and be
    one file under all its names. `packed` holds the paths of one original's hard links and of their packs, any JPEG
    that is packed with it, and the folders that the user named.
    """
    max_pixels = call.max_pixels
    paths = list(packed.packs.values())
    pack_states = {path: FileState.at(path) for path in paths}
    old_data = read_pack_bytes(paths[0])
    pack = open_pack(old_data, max_pixels=max_pixels)
    if pack.is_lossy or not pack.checkpoint_is_shipped:
        return False
    raw = Original.read(packed.names[0], max_pixels)
    if not pack.raw.matches(raw.file.data):
        raise changed_error(raw.path)
    jpeg = Original.read(packed.jpeg, max_pixels, named=True) if packed.jpeg else None
    if jpeg and not (pack.jpeg and pack.jpeg.matches(jpeg.file.data)):
        jpeg = None

    is_stale = _is_stale(pack.raw, raw, paths[0], removes)
    if jpeg and pack.jpeg:
        is_stale |= _is_stale(pack.jpeg, jpeg, paths[0], removes)
    parity = call.options.get("parity")
    lacks_parity = removes and parity != 0 and not pack.parity.percent
    data = repair(old_data, max_pixels=max_pixels) if removes else old_data
    if is_stale or lacks_parity:
        data = update_pack(
            data,
            raw=raw.file,
            jpeg=jpeg.file if jpeg else None,
            parity=parity if lacks_parity else None,
            add_parity=lacks_parity,
            max_pixels=max_pixels,
        )
    are_separate = len({state and state.identity for state in pack_states.values()}) > 1
    if data == old_data and not (removes and are_separate):
        discard_successors(paths)
        return False
    sources = [raw.path, *([jpeg.path] if jpeg else [paths[0]] if pack.jpeg else [])]
    write_successor(paths, data, pack_permissions(*sources))
    install_successor(pack_states, max_pixels, checkpoint=None)
    return True


def _reason_against_pack(call: CodecCall, pack: Pack) -> str | None:
    """Say why no original may be removed for `pack`, given the options in `call`, or return None.

    The reasons are that it is lossy, needs a checkpoint that is not shipped, or saves too little.
    """
    if pack.is_lossy:
        return "its pack is lossy"
    if not pack.checkpoint_is_shipped:
        return "its pack needs your own checkpoint"
    return reason_not_worth_it(pack, call.options.get("parity"))


def _reasons_to_keep(call: CodecCall, packed: Packed) -> dict[Path, str]:
    """Return the files of `packed` that must stay after a job with `call`, by their first names, with the reasons.

    `packed` holds the paths of one original's hard links and of their packs, any JPEG that is packed with it, and the
    folders that the user named. A file's first name is the path of its first hard link.
    """
    reasons = {names[0]: reason_to_keep(names, packed.folders) for names in packed.files}
    for path in packed.packs.values():
        if not has_pack_name(path):
            return dict.fromkeys(reasons, "its pack is not named NAME.rwm, and would be overlooked in an archive")
        if is_dry_run() and not path.exists():
            continue
        pack = open_pack(path, max_pixels=call.max_pixels)
        reasons = {name: reason or _reason_against_pack(call, pack) for name, reason in reasons.items()}
        if packed.jpeg and not (pack.jpeg and is_copy_of(packed.jpeg, pack.jpeg)):
            reasons[packed.jpeg] = _JPEG_DIFFERS
    return {name: reason for name, reason in reasons.items() if reason}


def _remove(call: CodecCall, packed: Packed, files: list[list[Path]], states: States) -> None:
    """Remove `files`, which are among those of `packed`, once its pack has been read back from the disk and unpacked.

    `states` are those of the originals from before packing. `call` holds the options of the job. `packed` holds the
    paths of one original's hard links and of their packs, any JPEG that is packed with it, and the folders that the
    user named. Each of `files` is the paths of one file's hard links, and `states` has the first as its key.
    """
    keepers = {path: sync_keeper(path) for path in packed.packs.values()}
    distinct = {state.identity: path for path, state in keepers.items()}
    packs = [read_back(path, call.max_pixels) for path in distinct.values()]
    is_unfit = any(_reason_against_pack(call, pack) for pack in packs)
    for names in files:
        entries = [pack.jpeg if names[0] == packed.jpeg else pack.raw for pack in packs]
        entry = entries[0]
        if entry is None or any(other != entry for other in entries) or is_unfit:
            raise changed_error(packed.packs[packed.names[0]])
        try:
            remove_file(names, states[names[0]], entry.sha256, keepers, recorded_properties(entry))
        except (TriptychError, OSError) as failure:
            error = as_triptych_error(failure)
            if names is not files[0]:
                error.cause += f" ({packed.jpeg} has been removed already, and is in the pack)"
            raise error from None


def _make_way_for_next_run(packed: Packed, error: ChangedError, max_pixels: int) -> None:
    """Rename the pack that this job wrote, if its raw has been rewritten since, and say so in `error`.

    A later run would refuse to replace it. It is not removed, since nothing else holds the raw's earlier bytes. A run
    is one invocation of `rawmeta pack`. `packed` holds the paths of one original's hard links and of their packs, any
    JPEG that is packed with it, and the folders that the user named. `error` is about to be raised, because a file
    changed during the job. `max_pixels` limits the pack that is opened.
    """
    source = packed.names[0]
    if source.is_file() and not is_copy_of(source, open_pack(packed.packs[source], max_pixels=max_pixels).raw):
        error.cause += f"; the pack of its earlier state is now {set_aside(packed.packs.values())[0].name}"


def _finish_removal(call: CodecCall, packed: Packed, states: States, result: Result) -> Result:
    """Remove the originals of `packed`, which were in `states` before a job with `call` gave `result`.

    `packed` holds the paths of one original's hard links and of their packs, any JPEG that is packed with it, and the
    folders that the user named. `states` maps each original's path to its state. A file that must stay is kept, and an
    earlier pack is first brought up to date. Return `result`, with the facts of what was removed and kept.
    """
    if result.status == KEPT:
        return result
    kept = _reasons_to_keep(call, packed)
    was_updated = False
    try:
        if not is_dry_run():
            for path, state in states.items():
                check_unchanged(path, state)
            if result.status == SKIPPED and any(names[0] not in kept for names in packed.files):
                was_updated = _update_earlier_pack(call, packed, removes=True)
                kept = _reasons_to_keep(call, packed) if was_updated else kept
        files = [names for names in packed.files if names[0] not in kept]
        if files and not is_dry_run():
            _remove(call, packed, files, states)
    except ChangedError as error:
        if result.status == DONE:
            _make_way_for_next_run(packed, error, call.max_pixels)
        raise
    removed = [(names, state) for names in files if (state := states[names[0]])]
    facts = removal_facts(removed, kept, packed.packs[packed.names[0]], result)
    return Result(result.status, {**result.facts, **facts, "updated": was_updated})


def _finish_update(call: CodecCall, packed: Packed, result: Result) -> Result:
    """Bring the pack of `packed` up to date, if the job with `call` that gave `result` found it finished.

    `packed` holds the paths of one original's hard links and of their packs, any JPEG that is packed with it, and the
    folders that the user named. A pack is up to date if it records its originals' present properties. Return `result`,
    with whether the pack was written again.
    """
    if result.status != SKIPPED or is_dry_run() or not all(path.exists() for path in packed.packs.values()):
        return result
    return Result(result.status, {**result.facts, "updated": _update_earlier_pack(call, packed, removes=False)})


def prepare_removal(call: CodecCall, packed: Packed) -> Finish:
    """Note the state of the originals of `packed`, and return the step that removes them after packing with `call`.

    `packed` holds the paths of one original's hard links and of their packs, any JPEG that is packed with it, and the
    folders that the user named. The step is a function that takes the job's result and adds its own facts. `call` holds
    the codec's options.
    """
    return partial(_finish_removal, call, packed, {names[0]: FileState.at(names[0]) for names in packed.files})


def prepare_update(call: CodecCall, packed: Packed) -> Finish:
    """Return the step that gives a finished pack the present properties of its originals, after a job with `call`.

    `packed` holds the paths of one original's hard links and of their packs, any JPEG that is packed with it, and the
    folders that the user named. The step is a function that takes the job's result and adds its own facts. `call` holds
    the codec's options.
    """
    return partial(_finish_update, call, packed)
