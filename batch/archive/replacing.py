"""Replacing a pack in place. Its successor is written beside it, read back from the disk and unpacked first."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ...base.durable import read_from_disk, sync_folder
from ...base.errors import TriptychError, errors_naming
from ...base.locks import locked_folders_of
from ...base.output import TEMPORARY_PREFIX, PropertySource, link_output, write_output
from ...base.properties import FileState
from ...codec.common.weights import CheckpointPath
from ...codec.pack.api import Pack, check_pack, open_pack, read_pack_bytes, unpack_files
from .facts import repairable_damage
from .originals import changed_error, check_unchanged
from .removal import check_keepers, sync_keeper

_NAME_HASH_DIGITS = 24


def successor_path(pack: Path) -> Path:
    """Return the hidden path beside `pack` at which its successor waits to be checked.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it.
    """
    digest = hashlib.sha256(os.fsencode(pack.name)).hexdigest()[:_NAME_HASH_DIGITS]
    return pack.with_name(f"{TEMPORARY_PREFIX}{digest}.next")


def discard_successors(names: Iterable[Path]) -> None:
    """Remove any successors that wait beside the packs `names`. The packs themselves are not touched.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it.
    """
    for name in names:
        with suppress(OSError):
            successor_path(name).unlink()


def write_successor(names: Sequence[Path], data: bytes, like: PropertySource) -> None:
    """Write `data` as the successor of the pack that has these hard-linked `names`, with the properties of `like`.

    Every name gets its link before any is replaced. So a later run can finish what a killed one began. A successor is a
    new pack that waits under a hidden name beside an old one, to be checked and then replace it. `like` is a file to
    take the time and permissions from, those properties themselves, or None.
    """
    discard_successors(names)
    first, *others = map(successor_path, names)
    try:
        write_output(first, data, like=like)
        for other in others:
            link_output(first, other)
    except TriptychError as error:
        discard_successors(names)
        raise TriptychError(
            f"it cannot be replaced: {error.cause}", "check the folder and the disk", names[0]
        ) from error


def read_back(path: Path, max_pixels: int, checkpoint: CheckpointPath = None) -> Pack:
    """Read the synced pack at `path` from the disk, check every byte, and unpack it. Any damage is an error.

    Return the opened pack, each of whose files is thus known to come out of it. `checkpoint` is the path of the user's
    weights, or None for the shipped ones. A pack of more than `max_pixels` pixels is refused.
    """
    with errors_naming(path):
        data = read_from_disk(path)
        damage = repairable_damage(check_pack(data, max_pixels=max_pixels))
        if damage:
            raise TriptychError(f"it reads back damaged ({damage}), so nothing is removed", "check the disk")
        pack = open_pack(data, max_pixels=max_pixels)
        unpack_files(pack, checkpoint=checkpoint, max_pixels=max_pixels)
    return pack


def _check_holds_as_much(new: Pack, old: Pack) -> None:
    """Raise an error unless the pack `new` gives all that `old` does, and needs no checkpoint that `old` does not.

    `new` is the successor that is about to replace `old`. A checkpoint that is shipped does not count.
    """
    has_same_raw = new.raw.sha256 == old.raw.sha256 and new.is_lossy == old.is_lossy
    has_same_jpeg = old.jpeg is None or (new.jpeg is not None and new.jpeg.sha256 == old.jpeg.sha256)
    has_same_picture = not old.is_lossy or (new.sidecar, new.preview) == (old.sidecar, old.preview)
    if not (has_same_raw and has_same_jpeg and has_same_picture):
        raise TriptychError("its successor does not hold the same files, so it stays", "run the command again")
    if not new.checkpoint_is_shipped and new.checkpoint != old.checkpoint:
        raise TriptychError("its successor would need your own checkpoint, so it stays", "leave out --checkpoint")


def install_successor(states: dict[Path, FileState | None], max_pixels: int, checkpoint: CheckpointPath) -> None:
    """Put the successors of some packs in their place, once they are known to hold as much.

    A successor is a new pack that waits under a hidden name beside an old one, to be checked and then replace it.
    `states` has each pack's path, with its state from before the job began. `checkpoint` is the path of the user's
    weights, or None for the shipped ones. A pack of more than `max_pixels` pixels is refused. After a failure, the
    packs that were not yet replaced are as they were.
    """
    names = list(states)
    replaced_count = 0
    try:
        keepers = {path: sync_keeper(path) for path in map(successor_path, names)}
        distinct = {state.identity: path for path, state in keepers.items()}
        checked = {identity: read_back(path, max_pixels, checkpoint) for identity, path in distinct.items()}
        with locked_folders_of(names):
            for name in names:
                old = open_pack(read_pack_bytes(name), max_pixels=max_pixels)
                _check_holds_as_much(checked[keepers[successor_path(name)].identity], old)
            check_keepers(keepers)
            before = {name: check_unchanged(name, state) for name, state in states.items()}
            for name, state in before.items():
                if not FileState.of(name.lstat()).equals_but_for_links(state):
                    raise changed_error(name)
                successor_path(name).replace(name)
                replaced_count += 1
                sync_folder(name.parent)
    finally:
        # Once a name has been replaced, the waiting links are what lets the next run join the others to it again.
        if replaced_count == 0:
            discard_successors(names)
