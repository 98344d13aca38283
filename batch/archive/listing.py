"""Listing the originals in an archive, from the tables of its packs. No sample is decoded."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...base.errors import TriptychError, as_triptych_error, warn
from ...base.limits import MAX_PIXELS
from ...codec.pack.api import Pack, open_pack
from ...formats.raws.shot import Shot
from ..folders import WalkContext, using_walk_context, walk
from .contents import Contents, PackedFile, exact_files_by_path, files_in, is_archived_pack
from .names import has_pack_name
from .originals import is_copy_of

__all__ = ["ListedFile", "Listing", "Total", "list_archive"]

#: `sha256sum` writes these characters of a name so, and then starts the line with a backslash.
_CHECKSUM_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r"})


def _saving(size: int, packed_bytes: int) -> float:
    """Return the share of `size` bytes that is saved by keeping `packed_bytes` instead."""
    return 1 - packed_bytes / size if size else 0.0


@dataclass(frozen=True)
class ListedFile:
    """One original in an archive."""

    #: Its own path and its pack's, relative to the archive, with forward slashes.
    name: str
    pack: str
    #: The make and model, or an empty string.
    camera: str
    #: By the camera's clock, in ISO 8601, or an empty string.
    taken: str
    size: int
    #: The size of its pack. A raw and the JPEG that was packed with it share that in proportion to their sizes.
    packed_bytes: int
    #: In hexadecimal.
    sha256: str
    #: False for the raw of a lossy pack, which does not come back byte for byte.
    is_exact: bool
    #: Whether it takes no space of its own, since its pack is a hard link to that of an earlier file.
    is_hard_link: bool
    #: Whether a view shows other bytes under its name: those of a real file, or of one in another pack.
    is_superseded: bool

    @property
    def saving(self) -> float:
        """The share of this original's size that packing has saved, up to 1."""
        return _saving(self.size, self.packed_bytes)

    def to_json(self) -> dict[str, Any]:
        """Return the object that `rawmeta list --json` prints for this original: all its fields, and its saving."""
        return {**vars(self), "saving": round(self.saving, 4)}

    def checksum_line(self) -> bytes:
        """Return this original's hash and name as a line of `sha256sum`'s output, with the end of the line."""
        escaped = self.name.translate(_CHECKSUM_ESCAPES)
        prefix = "\\" if escaped != self.name else ""
        # `sha256sum -c` takes a lone dash for standard input.
        return os.fsencode(f"{prefix}{self.sha256}  {'./-' if escaped == '-' else escaped}\n")


@dataclass(frozen=True)
class Total:
    """The number and the sizes of some files. The bytes of hard links count once."""

    count: int
    size: int
    packed_bytes: int

    @property
    def saving(self) -> float:
        """The share of these files' total size that packing has saved, up to 1."""
        return _saving(self.size, self.packed_bytes)


def _add_up(files: Sequence[ListedFile]) -> Total:
    """Return the number, the total size and the total packed size of `files`, the originals in a listing.

    A file whose pack is a hard link to an earlier one's is counted, but adds no bytes.
    """
    stored = [file for file in files if not file.is_hard_link]
    return Total(len(files), sum(file.size for file in stored), sum(file.packed_bytes for file in stored))


@dataclass(frozen=True)
class Listing:
    """What an archive holds."""

    #: Sorted by name.
    files: list[ListedFile]
    #: For each pack or folder that could not be read.
    errors: list[TriptychError]
    #: How many files are not packs, and so are not listed.
    other_count: int
    #: The files and folders that were skipped on purpose, such as a trash folder, each with the reason.
    skipped: dict[Path, str]

    @property
    def total(self) -> Total:
        """The number, the total size and the total packed size of all the originals in the archive."""
        return _add_up(self.files)

    @property
    def totals_by_camera(self) -> dict[str, Total]:
        """The number, the total size and the total packed size of each camera's originals, sorted by camera."""
        groups = defaultdict(list)
        for file in self.files:
            groups[file.camera].append(file)
        return {camera: _add_up(groups[camera]) for camera in sorted(groups)}


def camera_name(shot: Shot) -> str:
    """Return the make and the model in `shot` as one name. Many a model repeats its make, which is then left out.

    `shot` is what a file's metadata says of its photograph: the camera, the date and the orientation.
    """
    brand = shot.make.partition(" ")[0].casefold()
    return shot.model if shot.model.casefold().startswith(brand) else f"{shot.make} {shot.model}".strip()


@dataclass(frozen=True)
class _PackFacts:
    """What a listing needs of a pack, beside its contents."""

    shot: Shot
    #: The pack's size as a share of that of its files.
    ratio: float
    packed_bytes: int
    is_hard_link: bool

    @classmethod
    def of(cls, pack: Pack, is_hard_link: bool) -> "_PackFacts":
        """Return what a listing needs of the opened `pack`: its camera and date, its size and its compression ratio.

        `is_hard_link` says that the listing has already met this pack under another name.
        """
        return cls(pack.shot, pack.packed_bytes / max(pack.size, 1), pack.packed_bytes, is_hard_link)


def _listed(file: PackedFile, facts: _PackFacts, is_superseded: bool) -> ListedFile:
    """Return the row of an archive's listing for `file`, one original in a pack whose path is relative to the archive.

    `facts` holds that pack's camera, date and size, which a raw and its JPEG share in proportion. `is_superseded` says
    that a view shows other bytes under the file's name: those of a real file, or of one in another pack.
    """
    entry = file.entry
    if entry is None:
        raise TriptychError("the pack holds no such file", path=file.pack)
    jpeg_bytes = round(file.contents.jpeg.size * facts.ratio) if file.contents.jpeg else 0
    return ListedFile(
        name=file.path.as_posix(),
        pack=file.pack.as_posix(),
        camera=camera_name(facts.shot),
        taken=facts.shot.taken,
        size=entry.size,
        packed_bytes=jpeg_bytes if entry is file.contents.jpeg else facts.packed_bytes - jpeg_bytes,
        sha256=entry.sha256.hex(),
        is_exact=file.is_exact,
        is_hard_link=facts.is_hard_link,
        is_superseded=is_superseded,
    )


def _is_superseded(file: PackedFile, winners: dict[Path, PackedFile], top: Path) -> bool:
    """Return whether a view of the folder `top` shows other bytes in the place of `file`, an exactly packed original.

    `winners` maps each path, relative to `top`, to the packed original that gets it when several packs claim it. A real
    file wins over them all. It is read only if it has the original's size but not its time.
    """
    entry, winner = file.entry, winners[file.path].entry
    real = top / file.path
    if entry is None or winner is None:
        return False
    if not real.is_file() or is_archived_pack(real):
        return winner.sha256 != entry.sha256
    status = real.stat()
    try:
        return (status.st_size, status.st_mtime_ns) != (entry.size, entry.modified) and not is_copy_of(real, entry)
    except TriptychError:  # It cannot be read, so it is not known to differ.
        return False


def _warn_of_links_out(links: Iterable[Path], archive: Path) -> None:
    """Warn of each of `links` that leads out of `archive` to a folder or a pack, since that is not listed."""
    real_archive = archive.resolve()
    for link in links:
        target = Path(os.path.realpath(link))
        if (os.path.isdir(target) or has_pack_name(link)) and not target.is_relative_to(real_archive):  # noqa: PTH112
            warn(f"{link} is a link out of the archive, and is not followed")


def _read_packs(packs: Iterable[Path], top: Path, max_pixels: int) -> tuple[list[ListedFile], list[TriptychError]]:
    """List the files in `packs` by their paths under the folder `top`, and return an error for each unreadable pack.

    A pack of more than `max_pixels` pixels counts as unreadable.
    """
    found: list[tuple[PackedFile, _PackFacts]] = []
    errors = []
    inodes = set()
    for path in packs:
        try:
            pack = open_pack(path, max_pixels=max_pixels)
            status = path.stat()
            inode = (status.st_dev, status.st_ino)
            facts = _PackFacts.of(pack, is_hard_link=status.st_nlink > 1 and inode in inodes)
        except (TriptychError, OSError) as error:
            failure = as_triptych_error(error)
            errors.append(TriptychError(failure.cause, failure.remedy, path))
            continue
        inodes.add(inode)
        if pack.was_repaired:
            warn(f"{path} is damaged, and its parity has made up for that; mend it with `rawmeta repair`")
        found += [(file, facts) for file in files_in(path.relative_to(top), Contents.of(pack))]
    winners = exact_files_by_path(file for file, _ in found)
    files = [_listed(file, facts, file.is_exact and _is_superseded(file, winners, top)) for file, facts in found]
    return sorted(files, key=lambda file: file.name.split("/")), errors


def list_archive(
    archive: str | os.PathLike[str], *, exclude: Sequence[str] = (), max_pixels: int = MAX_PIXELS
) -> Listing:
    """List the originals in the packs under the folder `archive`, or in that one pack. Links are not followed.

    `exclude` holds the patterns of `--exclude`. A pack of more than `max_pixels` pixels counts as unreadable. Only
    tables are read, so a listing does not show that the packs are sound.
    """
    archive = Path(archive)
    if archive.is_file():
        return Listing(*_read_packs([archive], archive.parent, max_pixels), other_count=0, skipped={})
    with using_walk_context(WalkContext([exclude] if isinstance(exclude, str) else exclude)) as walks:
        tree = walk(archive, whole=True)
    for pattern in walks.exclude:
        if pattern not in walks.matched_patterns:
            warn(f"--exclude {pattern!r} matched nothing")
    _warn_of_links_out(tree.links, archive)
    packs = list(filter(is_archived_pack, tree.files))
    files, errors = _read_packs(packs, archive, max_pixels)
    return Listing(files, [*walks.errors.values(), *errors], len(tree.files) - len(packs), walks.skipped)
