"""Which originals the packs of a folder hold, and under which names. A listing and a mounted view share these rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import TriptychError, as_triptych_error
from ...codec.pack.api import JPEG, RAW, FileEntry, Pack, open_pack
from ...formats.container import PACK, codec_at
from ..folders import APPLE_DOUBLE_PREFIX
from .names import has_pack_name, is_named_lossy, raw_name, stands_for_original
from .unpacking import jpeg_path


@dataclass(frozen=True, slots=True)
class Contents:
    """What a pack's table says of its files. If the table cannot be read, there are no entries, but an `error`."""

    raw: FileEntry | None
    jpeg: FileEntry | None
    is_lossy: bool
    error: TriptychError | None = None

    @classmethod
    def of(cls, pack: Pack) -> "Contents":
        """Return the contents of the opened `pack`."""
        return cls(pack.raw, pack.jpeg, pack.is_lossy)


def is_archived_pack(path: Path) -> bool:
    """Return whether the regular file at `path` is named as a pack, and is one or may be what damage left of one."""
    if path.name.startswith(APPLE_DOUBLE_PREFIX):  # macOS keeps a pack's attributes in `._a.NEF.rwm`.
        return has_pack_name(path) and codec_at(path) == PACK
    return stands_for_original(path)


def read_contents(path: Path, max_pixels: int) -> Contents | None:
    """Return the contents of the regular file at `path`, or None if it is no pack. Only its table is read.

    A pack of more than `max_pixels` pixels counts as unreadable.
    """
    if not is_archived_pack(path):
        return None
    try:
        return Contents.of(open_pack(path, max_pixels=max_pixels))
    except (TriptychError, OSError) as error:
        # A new error holds no traceback, and so none of the pack's bytes.
        found = as_triptych_error(error)
        return Contents(None, None, is_named_lossy(path), TriptychError(found.cause, found.remedy, path))


@dataclass(frozen=True, slots=True)
class PackedFile:
    """One original in a pack."""

    pack: Path
    contents: Contents
    #: `RAW` for the file that was packed, or `JPEG` for the one that was packed with it.
    member: int

    @property
    def entry(self) -> FileEntry | None:
        """The size, hash and properties that a pack records of this original, or None if it cannot be read."""
        return self.contents.jpeg if self.member == JPEG else self.contents.raw

    @property
    def attributes(self) -> Mapping[str, bytes]:
        """The extended attributes that a pack records of this original, by name."""
        return (self.entry.attributes if self.entry else None) or {}

    @property
    def is_exact(self) -> bool:
        """Whether the pack holds this original's very bytes. Even a lossy pack holds those of its JPEG."""
        return self.member == JPEG or not self.contents.is_lossy

    @property
    def path(self) -> Path:
        """The path of this packed original beside its pack, under the name that it had before it was packed."""
        raw = self.pack.with_name(raw_name(self.pack, self.contents.is_lossy) or self.pack.name)
        return jpeg_path(self.contents.jpeg, raw) if self.member == JPEG and self.contents.jpeg else raw


def files_in(pack: Path, contents: Contents) -> list[PackedFile]:
    """Return the one or two originals in the pack at the path `pack`, which has these `contents`."""
    return [PackedFile(pack, contents, member) for member in ((RAW, JPEG) if contents.jpeg else (RAW,))]


def exact_files_by_path(files: Iterable[PackedFile]) -> dict[Path, PackedFile]:
    """Map the path of each exact one of `files` to it.

    Where several have one path, a pack of its own wins over a JPEG that was packed with a raw, as it does in unpacking.
    After that, the pack whose name sorts first wins, and `.rwm` wins over `.RWM`. Each of `files` is one original in a
    pack. It is exact if the pack holds its very bytes, and its path is where it would be unpacked beside the pack.
    """
    winners: dict[Path, PackedFile] = {}
    for file in sorted(files, key=lambda file: (file.member, file.pack.stem, file.pack.suffix.swapcase())):
        if file.is_exact:
            winners.setdefault(file.path, file)
    return winners
