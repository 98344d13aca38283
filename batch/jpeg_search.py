"""Finding a camera's JPEG that is not beside its raw under the same stem."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..codec.rawmeta.bitstream.guide import Guide
from ..codec.rawmeta.bitstream.mosaic import Sensor
from ..formats.picture_files import RAW_SUFFIXES
from ..formats.pictures import jpeg
from ..formats.raws.image import RawImage
from ..formats.tiff import Directory, Tag, read_directory
from .folders import folded

JPEG_SUFFIXES = (".jpg", ".jpeg")
#: Pixel phones number the files of one shot, and say which is its cover and which has a video.
_PIXEL_ENDING = re.compile(r"(\.raw-\d+)?(\.mp)?(\.cover|\.original)?$")
_JPEG_WORDS = {"jpg", "jpeg", "sooc", "ooc"}
_RAW_WORDS = {suffix[1:] for suffix in RAW_SUFFIXES} | {"original", "negative"}
#: In `RAW/2025/June`, the folder that has a twin for JPEGs lies this many levels up.
_MAX_DEPTH = 4

_FIRMWARE = re.compile(r"(?i)(ver(sion)?|v|firmware( version)?|hdr\+)?[\s.:]*\d")
_EDITORS = re.compile(
    r"(?i)adobe|lightroom|photoshop|darktable|rawtherapee|capture|dxo|gimp|affinity|luminar|snapseed|studio|silkypix"
    r"|digikam|photos|picasa|magick|workspace|imaging edge|photo professional|on1|acdsee"
)
_EDITORS_XMP = re.compile(rb"camera-raw-settings|darktable:history|xmpMM:(History|DerivedFrom)")
_SUBSECOND, _SERIAL_NUMBER, _PIXELS_ACROSS, _PIXELS_DOWN = 37521, 42033, 40962, 40963
#: The correlation of local contrast from which on two pictures are taken for one shot. Real pairs reach 0.6 to
#: 0.8, and other scenes 0.2; but the warp can fit much of anything to a raw of few samples.
_SAME_SHOT, _SAME_SMALL_SHOT, _FEW_SAMPLES = 0.5, 0.75, 1 << 19


def _shot_name(stem: str) -> str:
    return _PIXEL_ENDING.sub("", folded(stem), count=1)


def _is_named(folder: Path, words: set[str]) -> bool:
    return any(word.removesuffix("s") in words for word in re.split(r"[\W_]+", folder.name.lower()))


class Neighbourhood:
    """The folders around raws, each listed once."""

    def __init__(self) -> None:
        self._listings: dict[Path, tuple[dict[str, list[Path]], list[Path]]] = {}

    def _listing(self, folder: Path) -> tuple[dict[str, list[Path]], list[Path]]:
        """A folder's JPEGs by the name of their shot, and its subfolders that are named for JPEGs."""
        if folder not in self._listings:
            self._listings[folder] = jpegs, folders = defaultdict[str, list[Path]](list), list[Path]()
            with suppress(OSError):
                for path in sorted(folder.iterdir()):
                    if path.suffix.lower() in JPEG_SUFFIXES and path.is_file():
                        jpegs[_shot_name(path.stem)].append(path)
                    elif _is_named(path, _JPEG_WORDS) and path.is_dir():
                        folders.append(path)
        return self._listings[folder]

    def _folders(self, home: Path, climb: bool) -> Iterator[Path]:
        yield from (home, *self._listing(home)[1])
        for level in [home, *home.parents][:_MAX_DEPTH]:
            if _is_named(level, _RAW_WORDS) or (climb and level == home):
                rest = home.relative_to(level)
                yield from (each / rest for each in (*self._listing(level.parent)[1], level.parent))

    def jpegs(self, stem: Path, climb: bool) -> list[Path]:
        """Those named as this shot, nearest first. With `climb`, the folder above counts, whatever this is called."""
        name = stem.stem if stem.suffix.lower() in RAW_SUFFIXES else stem.name
        folders = dict.fromkeys(self._folders(Path(os.path.normpath(stem.parent.absolute())), climb))
        found = [path for folder in folders for path in self._listing(folder)[0].get(_shot_name(name), [])]
        return found if stem.is_absolute() else [Path(os.path.relpath(path)) for path in found]


def _is_firmware(software: str, camera: Directory) -> bool:
    if not software or _FIRMWARE.match(software):
        return True
    own = software == camera.text(Tag.SOFTWARE) or camera.text(Tag.MODEL) in software
    return own and not _EDITORS.search(software)


def written_by_camera(data: bytes, camera: Directory) -> bool:
    """Whether a JPEG's metadata is that of the raw's own shot, with no trace of an editor. `camera` is the raw's."""
    if not data.startswith(jpeg.SIGNATURE):
        return False
    metadata, size = jpeg.describe(data)
    main = read_directory(metadata.exif)
    shot, own = main.child(Tag.EXIF), camera.child(Tag.EXIF)
    taken, stated = shot.text(Tag.DATE_TAKEN), sorted(shot.integer(tag) for tag in (_PIXELS_ACROSS, _PIXELS_DOWN))
    pairs = [(shot.text(tag), own.text(tag)) for tag in (Tag.DATE_TAKEN, _SERIAL_NUMBER)]
    pairs.append((shot.text(_SUBSECOND).rstrip("0"), own.text(_SUBSECOND).rstrip("0")))
    return (
        bool(main.text(Tag.MODEL))
        and all(folded(main.text(tag)) == folded(camera.text(tag)) for tag in (Tag.MAKE, Tag.MODEL))
        and all(first == second for first, second in pairs if first and second)
        and _is_firmware(main.text(Tag.SOFTWARE), camera)
        and Tag.PROCESSING_SOFTWARE not in main.fields
        and not _EDITORS_XMP.search(metadata.xmp)
        and (not taken or main.text(Tag.DATE_CHANGED) in ("", taken, camera.text(Tag.DATE_CHANGED)))
        and stated in ([0, 0], sorted(size))
    )


def shows_same_shot(guide: Guide, raw: RawImage) -> bool:
    from ..codec.rawmeta.encoder.registration import register

    sensor, least = Sensor.of(raw), _SAME_SHOT if raw.samples.size > _FEW_SAMPLES else _SAME_SMALL_SHOT
    return register(sensor.to_mosaic(raw.samples), sensor, guide.pixels).correlation >= least
