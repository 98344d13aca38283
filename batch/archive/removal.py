"""Removing a file whose content is safe elsewhere: which files never go, and the last steps for those that do.

`docs/archive.md` lists the steps. Originals and packs go by the same ones, with the roles changed.
"""

import os
import shutil
import stat
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ...base.durable import bypass_cache, sync_folder, sync_path
from ...base.errors import TriptychError, warn
from ...base.locks import is_open_for_writing, locked_folders_of
from ...base.output import link_output, open_output
from ...base.properties import FileProperties, FileState, read_properties
from ...codec.pack.api import Pack
from ..dry_run import is_dry_run
from ..jobs import Result
from .detect_view import is_in_view
from .names import free_path_for_earlier
from .originals import changed_error, check_unchanged, sha256_of_stream

#: How the names of the folders end in which other programs keep files that only they may change.
_STORE_ENDINGS = (".photoslibrary", ".aplibrary", ".lrlibrary", ".cocatalog", ".git")

#: Why a file that its pack would not shrink is not removed.
DOES_NOT_SHRINK = "it does not shrink"
_SHRINKS_TOO_LITTLE = "it shrinks too little to pay for parity"
#: The least share of its size that an uncoded file must save to give way to a pack that has no room for parity.
_MIN_UNPROTECTED_SAVING = 0.05

#: The files that stay, each with the state that it had before it was read back.
Keepers = Mapping[Path, FileState]


def store_around(path: Path) -> Path | None:
    """Return the store of another program, such as a Photos library, that `path` lies in. None if there is none."""
    folders = [*Path(os.path.realpath(path)).parents, *Path(os.path.normpath(path.absolute())).parents]
    return next((folder for folder in folders if folder.name.lower().endswith(_STORE_ENDINGS)), None)


def is_behind_link(path: Path, folder: Path) -> bool:
    """Return whether `path`, which lies under `folder`, is a symbolic link or is reached from there through one."""
    return Path(os.path.realpath(path)) != Path(os.path.realpath(folder)) / path.relative_to(folder)


def without_inner_links(files: list[Path], folder: Path) -> list[Path]:
    """Drop from `files`, the listing of `folder`, the symbolic links to others of them, which are about to go."""
    top = Path(os.path.realpath(folder))
    real_paths = {top / path.relative_to(folder) for path in files}
    return [path for path in files if not (path.is_symlink() and Path(os.path.realpath(path)) in real_paths)]


def reason_to_keep(names: Sequence[Path], folders: Sequence[Path]) -> str | None:
    """Say why the file with these `names` must never be removed or replaced, or return None if it may be.

    `names` are those of its hard links that were found in `folders`, which the user named.
    """
    for name in names:
        if all(is_behind_link(name, folder) for folder in folders if name.is_relative_to(folder)):
            return "it is a symbolic link, or is reached through one"
        store = store_around(name)
        if store:
            return f"it lies in {store.name}, which belongs to another program"
    status = names[0].lstat()
    if not stat.S_ISREG(status.st_mode):
        return "it is not a regular file"
    if status.st_nlink > len(names):
        return "it has hard links that are outside the folder, or were left out"
    if is_in_view(names[0]):
        return "it lies in a mounted view of an archive"
    return None


def reason_not_worth_it(pack: Pack, parity: float | None) -> str | None:
    """Say why `pack` saves too little to replace its files, or return None. `parity` is what the user asked for.

    That is a percentage, where 0 means no parity and None the default. A pack saves too little if it is no smaller than
    its files, or if it lacks wanted parity, codes no samples (its `note` says why) and saves under 5 %.
    """
    if pack.packed_bytes >= pack.size:
        return DOES_NOT_SHRINK
    lacks_parity = parity != 0 and not pack.parity.percent
    saves_little = pack.packed_bytes > (1 - _MIN_UNPROTECTED_SAVING) * pack.size
    is_merely_stored = bool(pack.note)
    return _SHRINKS_TOO_LITTLE if lacks_parity and is_merely_stored and saves_little else None


def sync_keeper(path: Path) -> FileState:
    """Sync the file at `path`, which is to stay, with its folders. Return its state, from before it is read back.

    Raise an error if it is only a link or a mounted view, since those may lead to the very file that is to go.
    """
    if not stat.S_ISREG(path.lstat().st_mode) or is_in_view(path):
        cause = "it is a link or lies in a mounted view, so it is no copy to rely on, and nothing is removed"
        raise TriptychError(cause, "name a destination on a real disk", path)
    sync_path(path)
    return FileState.of(path.lstat())


def check_keepers(keepers: Keepers) -> None:
    """Raise an error if one of `keepers` has changed or gone since it was read back.

    `keepers` maps the path of each file that is to stay to its state from before its content was checked.
    """
    for path, state in keepers.items():
        if FileState.at(path) != state:
            cause = "it changed or went after it had been checked, so nothing is removed on its account"
            raise TriptychError(cause, "run the command again, when no other is working on this folder", path)


def _unlink_all(names: Sequence[Path], state: FileState) -> None:
    """Unlink each of `names`, after a last look that it is still the file in `state`, and sync its folder.

    `names` are the paths of one file's hard links. One that has changed raises `ChangedError`.
    """
    for index, name in enumerate(names):
        present = FileState.of(name.lstat())
        if not (present == state if index == 0 else present.equals_but_for_links(state)):
            raise changed_error(name)
        name.unlink()
        sync_folder(name.parent)


def _put_back(stream: BinaryIO, names: Sequence[Path], identity: tuple[int, int]) -> None:
    """Restore those `names` of the open file `stream` that have been unlinked. `identity` is that file's.

    This undoes a removal that went wrong. `names` are the paths of the file's hard links, and `identity` is its
    (device, inode). A name is linked to one that remains, or else written anew from `stream`.
    """
    states = {name: FileState.at(name) for name in names}
    remaining = next((name for name, state in states.items() if state and state.identity == identity), None)
    for name in (name for name, state in states.items() if state is None):
        if remaining:
            link_output(remaining, name)
            continue
        stream.seek(0)
        with open_output(name, like=read_properties(stream.fileno())) as output:
            shutil.copyfileobj(stream, output)
        remaining = name


def remove_file(
    names: Sequence[Path],
    state: FileState | None,
    sha256: bytes,
    keepers: Keepers,
    properties: FileProperties | None = None,
) -> None:
    """Remove the file that has these `names`, if it is still what `keepers` were found to hold. Any failure keeps it.

    `state` is the file's from before the job began, and `sha256` is the hash that it must have when it is read again.
    If `properties` are given, it must have those too. `names` are the paths of its hard links. `keepers` maps each file
    that stays to its state from before its content was checked.
    """
    with locked_folders_of([*names, *keepers]):
        state = check_unchanged(names[0], state)
        if any(keeper.identity == state.identity for keeper in keepers.values()):
            raise TriptychError("it is itself the copy that should stay", "name another destination", names[0])
        with names[0].open("rb") as stream:
            bypass_cache(stream.fileno())
            found_properties = read_properties(stream.fileno())
            if sha256_of_stream(stream) != sha256 or properties not in (None, found_properties):
                raise changed_error(names[0])
            if is_open_for_writing(stream.fileno()):
                raise TriptychError("another program has it open for writing", "close that, and run this again")
            check_keepers(keepers)
            if sys.platform == "win32":  # It cannot unlink an open file, so neither can anybody be writing to it.
                stream.close()
                _unlink_all(names, state)
                return
            # The file stays open, so that it can be put back if a program that takes no lock acted at the last moment.
            try:
                _unlink_all(names, state)
                check_keepers(keepers)
                if sha256_of_stream(stream) != sha256 or read_properties(stream.fileno()) != found_properties:
                    raise changed_error(names[0])
            except (OSError, TriptychError):
                _put_back(stream, names, state.identity)
                raise


def set_aside(paths: Iterable[Path]) -> list[Path]:
    """Give each file in `paths` a name that marks it as an earlier state, to free its own. Return the new paths."""
    new_paths = []
    for path in paths:
        with locked_folders_of([path]):
            new_paths.append(free_path_for_earlier(path))
            path.rename(new_paths[-1])
            sync_folder(path.parent)
    return new_paths


def removal_facts(
    removed: Sequence[tuple[Sequence[Path], FileState]], kept: Mapping[Path, str], keeper: Path, result: Result
) -> dict[str, Any]:
    """Return what a job reports of its removals, and warn of the files that it `kept` for an unusual reason.

    `removed` has the names and the last state of each file that went, or in a dry run would go. What the job wrote at
    `keeper`, as its `result` says, counts against the space that was freed, if that lies on the same disk. `kept` maps
    each file that stays to the reason, in words. The usual reason is that it does not shrink enough.
    """
    for path, reason in kept.items():
        if reason not in (DOES_NOT_SHRINK, _SHRINKS_TOO_LITTLE):
            warn(f"{path} is not removed, since {reason}")
    names = [str(name) for file_names, _ in removed for name in file_names]
    facts: dict[str, Any] = {"kept": {str(path): reason for path, reason in kept.items()}}
    if is_dry_run():
        return facts | {"would_remove": names}
    removed_bytes = sum(state.size for _, state in removed)
    keeper_state = FileState.at(keeper)
    is_same_disk = keeper_state and any(state.identity[0] == keeper_state.identity[0] for _, state in removed)
    written_bytes = result.facts.get("output_bytes", 0) if is_same_disk else 0
    return facts | {"removed": names, "removed_bytes": removed_bytes, "freed_bytes": removed_bytes - written_bytes}
