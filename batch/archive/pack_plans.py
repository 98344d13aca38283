"""Planning `rawmeta pack`: which files are packed, which JPEG goes with which raw, and what may be removed."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...codec.pack.api import open_pack
from ...codec.pack.bitstream.files import is_jpeg_name
from ...formats.jpeg_markers import SIGNATURE
from ..calls import CodecCall
from ..folders import APPLE_DOUBLE_PREFIX, PACK_SUFFIX, Tree, fold_name, is_same_folder
from ..jobs import KEPT, Job, Plan, Result, failing_job
from ..outputs import Output, batch_output
from ..pairs import find_pairs
from ..sidecars import has_lossy_target, without_lossy_target
from ..trees import sources_under
from .mirror import Mirror
from .names import fits_name_limit, has_pack_name, pack_name
from .originals import hard_link_groups, is_copy_of, is_raw_file
from .packing import PackRules, pack_file, pack_hard_links
from .removal import reason_to_keep, store_around, without_inner_links
from .remove_originals import Packed, check_options_allow_removal, prepare_removal, prepare_update


@dataclass(frozen=True)
class PackFlags:
    """The flags of `rawmeta pack` that are not the encoder's."""

    force: bool = False
    with_jpegs: bool = False
    #: `--all`.
    everything: bool = False
    remove_originals: bool = False


def _is_jpeg_file(path: Path) -> bool:
    """Return whether the file at `path` can be read, and starts as a JPEG does."""
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(len(SIGNATURE)) == SIGNATURE
    return False


def _pack_unless_it_stays(work: "partial[Result]", packed: Packed) -> Result:
    """Call `work`, which packs a file beside its original, unless that could not be removed afterwards.

    The pack would then only waste room, so the result says that the file is kept, and why. `packed` holds the paths of
    one original's hard links and of their packs, any JPEG that is packed with it, and the folders that the user named.
    """
    reason = reason_to_keep(packed.names, packed.folders)
    if reason is None:
        return work()
    warn(f"it is neither packed nor removed, since {reason}")
    return Result(KEPT, {"output": None, "kept": {str(packed.names[0]): reason}})


def _job(call: CodecCall, outputs: dict[Path, Output], packed: Packed, flags: PackFlags, in_place: bool) -> Job:
    """Return the job that packs the file of `packed`, with the encoder's options in `call` and the other `flags`.

    `outputs` gives the output for each of its hard links. `in_place` says that the pack goes beside its original.
    `packed` holds the paths of one original's hard links and of their packs, any JPEG that is packed with it, and the
    folders that the user named. `flags` says which of `-f`, `--all`, the packing of JPEGs with their raws and the
    removal of originals were asked for.
    """
    source = packed.names[0]
    saves_in_place = flags.remove_originals and in_place
    rules = PackRules(
        flags.remove_originals, only_if_smaller=saves_in_place, sets_aside=flags.everything and flags.force
    )
    if len(outputs) > 1:
        work = partial(pack_hard_links, call, outputs, rules)
    else:
        work = partial(pack_file, call, source, packed.jpeg, outputs[source], rules)
    if saves_in_place:
        work = partial(_pack_unless_it_stays, work, packed)
    prepare = None
    if flags.remove_originals or flags.everything:
        prepare = partial(prepare_removal if flags.remove_originals else prepare_update, call, packed)
    # An unfinished copy of an original, from an `unpack` that was killed, would count as one of its hard links.
    other_outputs = (*packed.packs.values(), *(packed.names if flags.remove_originals else ()))
    return Job(source, outputs[source].path, work, prepare, other_outputs)


def single_pack_job(call: CodecCall, source: Path, jpeg: Path | None, output: Output, flags: PackFlags) -> Job:
    """Return the job that packs the file `source` and any `jpeg` to `output`, as `call` and `flags` say.

    `call` holds the encoder's options. `output` is the path to write, with what decides whether a file there may be
    replaced. `flags` says which of `-f`, `--all`, the packing of JPEGs with their raws and the removal of originals
    were asked for.
    """
    if flags.remove_originals:
        check_options_allow_removal(call)
    if jpeg and (fold_name(jpeg.name) == fold_name(source.name) or os.path.realpath(jpeg) == os.path.realpath(source)):
        raise TriptychError("--with names the file itself, or one of the same name", "name the raw's JPEG", jpeg)
    folders = (source.parent, jpeg.parent) if jpeg else (source.parent,)
    packed = Packed({source: output.path}, jpeg, folders)
    flags = dataclasses.replace(flags, everything=False)
    return _job(call, {source: output}, packed, flags, is_same_folder(source.parent, output.path.parent))


def _jpegs_beside_raws(folder: Path, files: list[Path]) -> dict[Path, Path]:
    """Map raws among `files`, under `folder`, to their JPEGs: of the same stem, or the only one of the shot beside it.

    A JPEG from another folder is never chosen, since unpacking would not put it back there.
    """
    jpegs = {}
    for pair in find_pairs(folder, [path for path in files if not path.name.startswith(APPLE_DOUBLE_PREFIX)]):
        beside_raw = [path for path in pair.nearby_jpegs if path.parent == pair.stem.parent]
        jpeg = pair.jpeg or (beside_raw[0] if len(beside_raw) == 1 else None)
        if pair.raw and jpeg and is_jpeg_name(jpeg.name):
            jpegs[pair.raw] = jpeg
    return jpegs


def _earlier_pack_holds(pack_path: Path, jpeg: Path, max_pixels: int) -> bool:
    """Return whether the pack at `pack_path` seems to hold the file `jpeg`. Its job will compare every byte.

    It does if its JPEG has that name, and either that size and time or that hash. A pack that is unreadable, or has
    more than `max_pixels` pixels, does not.
    """
    try:
        entry = open_pack(pack_path, max_pixels=max_pixels).jpeg
        if entry is None or entry.name != jpeg.name:
            return False
        status = jpeg.stat()
        return (entry.size, entry.modified) == (status.st_size, status.st_mtime_ns) or is_copy_of(jpeg, entry)
    except (TriptychError, OSError):
        return False


class _PackPlanner:
    """Decides how each file under a folder is archived."""

    def __init__(self, call: CodecCall, folder: Path, destination: Path, tree: Tree, flags: PackFlags) -> None:
        """Prepare to pack `tree`, the listing of `folder`, into `destination`, with the options `call` and `flags`.

        `call` holds the encoder's options. `flags` says which of `-f`, `--all`, the packing of JPEGs with their raws
        and the removal of originals were asked for.
        """
        self._call = call
        self._folder = folder
        self._destination = destination
        self._tree = tree
        self._flags = flags
        self._in_place = is_same_folder(folder, destination)
        self._is_lossy = has_lossy_target(call.options)
        self._taken_names = {*tree.folders, *tree.links}

    def _output(self, source: Path, lossy: bool) -> Output:
        """Return where in the destination the pack of the file `source` is written, and whether it may replace a file.

        With `lossy`, it has a lossy pack's name, such as `a.NEF.lossy.rwm`.
        """
        path = self._destination / source.parent.relative_to(self._folder) / pack_name(source, lossy)
        return batch_output(path, self._tree, self._flags.force)

    def has_room_for_pack(self, source: Path) -> bool:
        """Return whether the pack of `source` can have its name: that is not too long, nor a folder's or a link's."""
        pack = source.with_name(pack_name(source, self._is_lossy))
        return has_pack_name(pack) and fits_name_limit(pack.name) and pack not in self._taken_names

    def assign_jpegs(self, files: list[Path], groups: Sequence[tuple[Path, ...]], raws: set[Path]) -> dict[Path, Path]:
        """Choose the JPEG among `files` that goes into the pack of each of `raws`. `groups` are the files' hard links.

        Where files must come back or be removed exactly once, a JPEG goes into one pack only, and one with hard links
        into none. With `--all`, it stays with an earlier pack that holds it, and is packed alone if that does not.
        `files` is all the files that were found, and each of `groups` is the paths of one of them. The result maps a
        raw's path to its JPEG's.
        """
        flags = self._flags
        if not (flags.with_jpegs or flags.everything):
            return {}
        linked = {name for names in groups if len(names) > 1 for name in names}
        pairs = _jpegs_beside_raws(self._folder, files)
        pairs = {raw: jpeg for raw, jpeg in pairs.items() if raw in raws and raw not in linked}
        if not (flags.everything or flags.remove_originals):
            return pairs
        raws_by_jpeg = {}
        listed = set(files) - linked - raws
        for raw, jpeg in pairs.items():
            output = self._output(raw, self._is_lossy)
            if jpeg not in listed:
                continue
            if output.exists and _earlier_pack_holds(output.path, jpeg, self._call.max_pixels):
                raws_by_jpeg[jpeg] = raw
            elif flags.with_jpegs and not (flags.everything and output.exists):
                raws_by_jpeg.setdefault(jpeg, raw)
        return {raw: jpeg for jpeg, raw in raws_by_jpeg.items()}

    def job(self, names: Sequence[Path], jpeg: Path | None, is_a_raw: bool) -> Job:
        """Return the job that packs the file with these `names`, and any `jpeg`. Only a raw's pack can be lossy.

        `names` are the paths of the file's hard links, and `jpeg` goes into the same pack. `is_a_raw` says whether the
        file is a camera's raw.
        """
        call = self._call
        if not is_a_raw:
            call = dataclasses.replace(call, options=without_lossy_target(call.options))
        outputs = {name: self._output(name, self._is_lossy and is_a_raw) for name in names}
        packed = Packed({name: output.path for name, output in outputs.items()}, jpeg, (self._folder,))
        return _job(call, outputs, packed, self._flags, self._in_place)


def _warn_of_outward_links(links: Iterable[Path], folder: Path) -> None:
    """Warn of each of the symbolic `links` that leads to something outside `folder`, which the archive will lack."""
    top = os.path.realpath(folder)
    for link in links:
        if os.path.exists(link) and not Path(os.path.realpath(link)).is_relative_to(top):  # noqa: PTH110 (never raises)
            warn(f"{link} stays a link; what it leads to is outside the folder, and is not archived")


def _plan_whole_archive(call: CodecCall, folder: Path, destination: Path, flags: PackFlags) -> Plan:
    """Plan `pack --all`: raws and JPEGs under `folder` are packed into `destination`, and all else is copied there.

    A source's own `.rwm` file is packed too, so that unpacking gives that file and not what it holds. In place, such a
    file is a part of the archive already. `call` holds the encoder's options. `flags` says which of `-f`, `--all`, the
    packing of JPEGs with their raws and the removal of originals were asked for.
    """
    mirror = Mirror.survey(folder, destination)
    planner = _PackPlanner(call, folder, mirror.destination, mirror.tree, flags)
    files = mirror.tree.files
    if mirror.is_in_place:
        stores = {parent: store_around(parent / "_") for parent in {path.parent for path in files}}
        for store in sorted({store for store in stores.values() if store}):
            warn(f"{store} belongs to another program, and is left as it is")
        files = [path for path in files if not has_pack_name(path) and not stores[path.parent]]
    else:
        _warn_of_outward_links(mirror.tree.links, folder)
    groups = hard_link_groups(files)
    raws = {path for path in files if is_raw_file(path) and planner.has_room_for_pack(path)}
    jpegs = planner.assign_jpegs(files, groups, raws)
    jpegs_with_raws = set(jpegs.values())
    jobs = []
    other_files: list[Path] = []
    for names in (names for names in groups if names[0] not in jpegs_with_raws):
        is_a_raw = not raws.isdisjoint(names)
        must_be_packed = any(map(has_pack_name, names))
        if (is_a_raw or must_be_packed or _is_jpeg_file(names[0])) and all(map(planner.has_room_for_pack, names)):
            jobs.append(planner.job(names, jpegs.get(names[0]), is_a_raw))
        elif must_be_packed:
            cause = "its name with .rwm added is too long or is taken, and a plain copy would pass for a pack"
            jobs.append(failing_job(names[0], TriptychError(cause, "rename it")))
        else:
            other_files += names
    return mirror.complete(jobs, other_files, flags.force, updates=True)


def plan_packing(call: CodecCall, folder: Path, destination: Path, flags: PackFlags) -> Plan:
    """Plan a job for each raw under `folder`, to write its pack at the same place under `destination`.

    `call` holds the encoder's options, and `flags` the command's others. Without `--all`, the plan counts the files
    that no pack will hold, by suffix.
    """
    if flags.remove_originals:
        check_options_allow_removal(call)
    if flags.everything:
        return _plan_whole_archive(call, folder, destination, flags)
    tree = sources_under(folder, destination)
    planner = _PackPlanner(call, folder, destination, tree, flags)
    files = without_inner_links(tree.files, folder) if flags.remove_originals else tree.files
    if is_same_folder(folder, destination):
        files = [path for path in files if path.suffix.lower() != PACK_SUFFIX]
    raws = [path for path in files if is_raw_file(path)]
    jpegs = planner.assign_jpegs(files, hard_link_groups(files), set(raws))
    jobs = [planner.job(names, jpegs.get(names[0]), is_a_raw=True) for names in hard_link_groups(raws)]
    left_behind = set(files) - {*raws, *jpegs.values()}
    return Plan(jobs, not_archived=Counter(path.suffix.lower() for path in left_behind))
