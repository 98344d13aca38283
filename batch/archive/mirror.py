"""The part of `--all` that needs no codec: copying other files, links and folders as they are, in either direction."""

import dataclasses
import os
import shutil
import stat
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...base.attributes import remove_attributes
from ...base.durable import make_folders, sync_folder
from ...base.errors import TriptychError, warn
from ...base.output import link_output, open_output, warn_of_lost_properties
from ...base.properties import FileState, copy_link_properties, read_properties, restore_properties
from ...formats.container import open_source
from ..dry_run import is_dry_run, stop_if_dry_run
from ..folders import Tree, fold_name, is_same_folder
from ..jobs import COPIED, SKIPPED, Job, Plan, Result, failing_job
from ..trees import sources_under
from .originals import check_unchanged, hard_link_groups, properties_not_held, sha256_of
from .removal import set_aside


def is_same_content(source: Path, copy: Path) -> bool:
    """Return whether `source` and `copy` are regular files with the same bytes, or links with the same target."""
    if source.is_symlink() or copy.is_symlink():
        return source.is_symlink() and copy.is_symlink() and os.readlink(source) == os.readlink(copy)  # noqa: PTH115
    return copy.is_file() and source.stat().st_size == copy.stat().st_size and sha256_of(source) == sha256_of(copy)


def _write_copy(source: Path, path: Path) -> None:
    """Copy the regular file or symbolic link `source` to the free `path`, with its properties."""
    if source.is_symlink():
        # `Path` would drop a final slash or a leading `./` from the target.
        os.symlink(os.readlink(source), path, target_is_directory=source.is_dir())  # noqa: PTH115, PTH211
        copy_link_properties(path, source.lstat())
        sync_folder(path.parent)
        return
    state = FileState.at(source)
    with open_source(source) as stream, open_output(path, like=read_properties(source)) as output:
        shutil.copyfileobj(stream, output)
        check_unchanged(source, state)


def _update_properties(source: Path, copy: Path) -> None:
    """Give the existing `copy` the present properties of the file or link `source`, where it lacks them."""
    if source.is_symlink():
        copy_link_properties(copy, source.lstat())
        return
    present = read_properties(source)
    held = read_properties(copy)
    if properties_not_held(held, present):
        remove_attributes(copy, (held.attributes or {}).keys() - (present.attributes or {}).keys())
        warn_of_lost_properties(copy, restore_properties(copy, present))


def _make_way(path: Path, force: bool) -> None:
    """Free `path`, at which there is another file than the one to be copied, by renaming that. It needs `force`.

    `force` is the `-f` flag, without which this raises an error. The new name is such as `a.earlier.xmp`.
    """
    if path.is_dir() and not path.is_symlink():
        raise TriptychError("it is a folder, where the source has a file", "move one of them away", path)
    if not force:
        remedy = "move it away, or pass -f to keep it under another name"
        raise TriptychError("it exists and differs from its source", remedy, path)
    stop_if_dry_run(output=str(path), replaces=True)
    warn(f"what was at {path} is kept as {set_aside([path])[0].name}")


def copy_file(copies: dict[Path, Path], force: bool, updates: bool) -> Result:
    """Copy one file or symbolic link. `copies` maps each of its hard links to the path of that link's copy.

    A copy that is there already is skipped, and with `updates` gets the source's present properties. With `force`, a
    different file of that name is renamed. It is never replaced, since it may be all that is left of something.
    """
    finished = [source for source, path in copies.items() if os.path.lexists(path) and is_same_content(source, path)]
    if finished and updates and not is_dry_run():
        _update_properties(finished[0], copies[finished[0]])
    first_copy = copies[finished[0]] if finished else None
    for source, path in copies.items():
        if source in finished:
            continue
        if os.path.lexists(path):
            _make_way(path, force)
        stop_if_dry_run(output=str(path))
        if first_copy:
            link_output(first_copy, path)
        else:
            _write_copy(source, path)
            first_copy = path
    return Result(SKIPPED if len(finished) == len(copies) else COPIED)


def _copy_folder_properties(source: Path, folder: Path, extra_mode: int = 0) -> Result:
    """Give `folder` the properties of the folder `source`, and the permission bits in `extra_mode`."""
    properties = read_properties(source)
    if properties.mode is not None:
        properties = dataclasses.replace(properties, mode=properties.mode | extra_mode)
    lost = restore_properties(folder, properties)
    warn_of_lost_properties(folder, [] if extra_mode else lost)
    return Result(COPIED)


def _open_folder(source: Path, folder: Path) -> Result:
    """Create `folder` if need be, with the properties of the folder `source`, but so that its owner can fill it."""
    make_folders(folder, like=source)
    return _copy_folder_properties(source, folder, extra_mode=stat.S_IRWXU)


def _is_new_or_empty(folder: Path) -> bool:
    """Return whether there is nothing at `folder`, or only an empty folder."""
    return not folder.exists() or next(folder.iterdir(), None) is None


@dataclass(frozen=True)
class Mirror:
    """A whole folder of sources, and the folder that is to hold the same tree. They may be one and the same."""

    source: Path
    destination: Path
    tree: Tree
    #: The jobs that report what cannot be mirrored. Nothing that they cover is in `tree`.
    failures: list[Job]

    @classmethod
    def survey(cls, source: Path, destination: Path) -> "Mirror":
        """List everything under the folder `source`, and find what cannot be written at its place in `destination`.

        Return the mirror of the two folders, which holds that listing and a failing job for each such path.
        """
        tree = sources_under(source, destination, whole=True)
        if is_same_folder(source, destination):
            return cls(source, source, tree, [])
        if source.resolve().is_relative_to(destination.resolve()):
            raise TriptychError("it contains the source", "name a destination beside the source", destination)
        # Writing through a link would put files outside the destination.
        places = {folder: destination / folder.relative_to(source) for folder in tree.folders}
        blocked = {folder for folder, place in places.items() if place.is_symlink() or place.is_file()}
        cause = "it is a file or a link, where the source has a folder"
        failures = [failing_job(folder, TriptychError(cause, "move it away", places[folder])) for folder in blocked]
        cause = "it is a pipe, a socket or a device, which cannot be copied"
        failures += [failing_job(path, TriptychError(cause, "skip it with --exclude")) for path in tree.special_files]

        def is_reachable(path: Path) -> bool:
            """Return whether `path` lies in no folder whose place in the destination a file or a link has taken."""
            return not blocked or blocked.isdisjoint([path, *path.parents])

        lists = {name: list(filter(is_reachable, getattr(tree, name))) for name in ("files", "links", "folders")}
        return cls(source, destination, dataclasses.replace(tree, **lists), failures)  # type: ignore[arg-type]

    @property
    def is_in_place(self) -> bool:
        """Whether the folder of sources is also the destination, so that nothing needs copying."""
        return self.source == self.destination

    def place_of(self, path: Path) -> Path:
        """Return the path in the destination that corresponds to `path` in the source."""
        return self.destination / path.relative_to(self.source)

    def _copy_jobs(self, files: Sequence[Path], force: bool, updates: bool) -> list[Job]:
        """Return the jobs that copy `files`, and every symbolic link of the source, to the mirror's destination.

        With `force`, a different file in a copy's place is renamed, rather than being an error. With `updates`, a copy
        that is there already gets its source's present properties.
        """
        paths = [*files, *self.tree.links]
        name_counts = Counter((path.parent, fold_name(path.name)) for path in paths)
        jobs = []
        for names in hard_link_groups(paths):
            # On a disk that ignores letter case, the file in the way may be another of these very files.
            has_twin = any(name_counts[name.parent, fold_name(name.name)] > 1 for name in names)
            copies = {name: self.place_of(name) for name in names}
            work = partial(copy_file, copies, force and not has_twin, updates)
            jobs.append(Job(names[0], copies[names[0]], work, other_outputs=tuple(copies.values())))
        return jobs

    def complete(self, jobs: list[Job], other_files: Sequence[Path], force: bool, updates: bool) -> Plan:
        """Return a plan of a codec's `jobs`, and of those that mirror `other_files`, the links and the folders.

        With `force`, a different file in a copy's place is renamed, rather than being an error. With `updates`, a copy
        that is there already gets its source's present properties. The destination itself takes the source's properties
        only if it is new or empty, since it may gather many sources.
        """
        if self.is_in_place:
            return Plan(jobs)
        folders = [self.source, *self.tree.folders] if _is_new_or_empty(self.destination) else self.tree.folders
        places = [(folder, self.place_of(folder)) for folder in folders]
        return Plan(
            [*self.failures, *jobs, *self._copy_jobs(other_files, force, updates)],
            setup=[Job(folder, place, partial(_open_folder, folder, place)) for folder, place in places],
            # Filling a folder changes its time, and its mode may forbid that. So these come last, the deepest first.
            teardown=[Job(each, place, partial(_copy_folder_properties, each, place)) for each, place in places[::-1]],
        )
