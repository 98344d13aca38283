"""Finding a camera's JPEG that is not beside its raw under the same stem, and confirming that it is of that shot."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..codec.rawmeta.bitstream.guide import Guide
from ..codec.rawmeta.bitstream.mosaic import Sensor
from ..formats import jpeg_markers
from ..formats.picture_files import RAW_SUFFIXES
from ..formats.pictures import jpeg
from ..formats.raws.image import RawImage
from ..formats.tiff import Directory, Tag, read_directory
from .folders import JPEG_SUFFIXES, PACK_SUFFIX, fold_name

#: Pixel phones number the files of one shot, and say which is its cover and which has a video.
_PIXEL_PHONE_ENDING = re.compile(r"(\.raw-\d+)?(\.mp)?(\.cover|\.original)?$")
#: Words in the name of a folder of JPEGs, and of a folder of raws. "SOOC" is "straight out of camera".
_JPEG_FOLDER_WORDS = {"jpg", "jpeg", "sooc", "ooc"}
_RAW_FOLDER_WORDS = {suffix[1:] for suffix in RAW_SUFFIXES} | {"original", "negative"}
#: How many levels of a raw's path, such as `RAW/2025/June`, are searched for a folder that is named for raws.
_MAX_LEVELS = 4

_FIRMWARE_VERSION = re.compile(r"(?i)(ver(sion)?|v|firmware( version)?|hdr\+)?[\s.:]*\d")
_EDITOR_NAMES = re.compile(
    r"(?i)adobe|lightroom|photoshop|darktable|rawtherapee|capture|dxo|gimp|affinity|luminar|snapseed|studio|silkypix"
    r"|digikam|photos|picasa|magick|workspace|imaging edge|photo professional|on1|acdsee"
)
_EDIT_HISTORY_IN_XMP = re.compile(rb"camera-raw-settings|darktable:history|xmpMM:(History|DerivedFrom)")

# EXIF tags.
_SUBSECOND_TAKEN = 37521
_PIXEL_X_DIMENSION = 40962
_PIXEL_Y_DIMENSION = 40963
_BODY_SERIAL_NUMBER = 42033

#: The least correlation of local contrast for two pictures of one shot. Real pairs reach 0.6 to 0.8, others 0.2.
_MIN_CORRELATION = 0.5
#: The warp can fit much of anything to a raw of few samples, so that needs a higher correlation.
_MIN_CORRELATION_OF_SMALL_RAW = 0.75
_SMALL_RAW_SAMPLES = 1 << 19


def _shot_name(stem: str) -> str:
    """Reduce a file's stem to the name that all files of its shot share: lowercase, without Pixel phones' endings."""
    return _PIXEL_PHONE_ENDING.sub("", fold_name(stem), count=1)


def _name_has_word(folder: Path, words: set[str]) -> bool:
    """Return whether the name of `folder` contains one of the lowercase `words`, or its plural, as a whole word."""
    return any(word.removesuffix("s") in words for word in re.split(r"[\W_]+", folder.name.lower()))


@dataclass(frozen=True)
class _Listing:
    """What one folder holds that matters to the search."""

    jpegs_by_shot_name: dict[str, list[Path]]
    #: Its subfolders with names such as `JPG`.
    jpeg_folders: list[Path]
    #: The packs that are named after JPEGs, such as `a.jpg.rwm`.
    packs_by_shot_name: dict[str, list[Path]]


class JpegSearch:
    """Searches the folders around raws for JPEGs with matching names. Each folder is listed only once."""

    def __init__(self) -> None:
        self._listings: dict[Path, _Listing] = {}

    def _listing(self, folder: Path) -> _Listing:
        """List the JPEGs in `folder` and its subfolders that are named for JPEGs. An unreadable folder is empty.

        The result has the folder's JPEGs and packs of JPEGs, each by the name of their shot, and its subfolders with
        names such as `JPG`.
        """
        if folder not in self._listings:
            listing = _Listing(defaultdict(list), [], defaultdict(list))
            with suppress(OSError):
                for path in sorted(folder.iterdir()):
                    if path.suffix.lower() in JPEG_SUFFIXES and path.is_file():
                        listing.jpegs_by_shot_name[_shot_name(path.stem)].append(path)
                    elif path.suffix.lower() == PACK_SUFFIX and Path(path.stem).suffix.lower() in JPEG_SUFFIXES:
                        listing.packs_by_shot_name[_shot_name(Path(path.stem).stem)].append(path)
                    elif _name_has_word(path, _JPEG_FOLDER_WORDS) and path.is_dir():
                        listing.jpeg_folders.append(path)
            self._listings[folder] = listing
        return self._listings[folder]

    def _folders_to_search(self, raw_folder: Path, search_parent: bool) -> Iterator[Path]:
        """Yield the folders that may hold the JPEGs of the raws in `raw_folder`, nearest first.

        For `RAW/2025` these are the folder itself, `RAW/2025/JPG`, `JPG/2025` and `2025`. With `search_parent`, the
        parent and its JPEG folders are searched even if `raw_folder` is not named for raws.
        """
        yield raw_folder
        yield from self._listing(raw_folder).jpeg_folders
        for level in [raw_folder, *raw_folder.parents][:_MAX_LEVELS]:
            if _name_has_word(level, _RAW_FOLDER_WORDS) or (search_parent and level == raw_folder):
                below_level = raw_folder.relative_to(level)
                for counterpart in (*self._listing(level.parent).jpeg_folders, level.parent):
                    yield counterpart / below_level

    def find(self, stem: Path, search_parent: bool, packed: bool = False) -> list[Path]:
        """Return the JPEGs in nearby folders that are named like a raw, nearest first; or if `packed`, their packs.

        `stem` is the raw's path, with or without its suffix. With `search_parent`, the folder above is searched
        whatever the raw's folder is called. The results are absolute paths only if `stem` is one.
        """
        name = _shot_name(stem.stem if stem.suffix.lower() in RAW_SUFFIXES else stem.name)
        raw_folder = Path(os.path.normpath(stem.parent.absolute()))
        folders = dict.fromkeys(self._folders_to_search(raw_folder, search_parent))
        listings = [self._listing(folder) for folder in folders]
        by_shot_name = [listing.packs_by_shot_name if packed else listing.jpegs_by_shot_name for listing in listings]
        found = [path for paths in by_shot_name for path in paths.get(name, [])]
        return found if stem.is_absolute() else [Path(os.path.relpath(path)) for path in found]


def _is_firmware(software: str, raw_tags: Directory) -> bool:
    """Return whether `software`, a JPEG's Software tag, is empty or names a camera's firmware rather than an editor.

    `raw_tags` is the main TIFF directory of the raw, which names the camera and its firmware.
    """
    if not software or _FIRMWARE_VERSION.match(software):
        return True
    names_the_camera = software == raw_tags.text(Tag.SOFTWARE) or raw_tags.text(Tag.MODEL) in software
    return names_the_camera and not _EDITOR_NAMES.search(software)


def _is_same_exposure(jpeg_tags: Directory, raw_tags: Directory) -> bool:
    """Return whether the main TIFF directories of a JPEG and a raw name the same camera and the same moment.

    The make and model must agree. The time and the serial number must agree where both files give them.
    """
    if not jpeg_tags.text(Tag.MODEL):
        return False
    if any(fold_name(jpeg_tags.text(tag)) != fold_name(raw_tags.text(tag)) for tag in (Tag.MAKE, Tag.MODEL)):
        return False
    jpeg_exif = jpeg_tags.child(Tag.EXIF)
    raw_exif = raw_tags.child(Tag.EXIF)
    values = [(jpeg_exif.text(tag), raw_exif.text(tag)) for tag in (Tag.DATE_TAKEN, _BODY_SERIAL_NUMBER)]
    values.append((jpeg_exif.text(_SUBSECOND_TAKEN).rstrip("0"), raw_exif.text(_SUBSECOND_TAKEN).rstrip("0")))
    return all(in_jpeg == in_raw for in_jpeg, in_raw in values if in_jpeg and in_raw)


def written_by_camera(jpeg_data: bytes, raw_tags: Directory) -> bool:
    """Return whether the metadata in a JPEG file says that it is of a raw's exposure, with no trace of an editor.

    `raw_tags` is the main TIFF directory of that raw.
    """
    if not jpeg_data.startswith(jpeg_markers.SIGNATURE):
        return False
    metadata, size = jpeg.describe(jpeg_data)
    tags = read_directory(metadata.exif)
    exif = tags.child(Tag.EXIF)
    date_taken = exif.text(Tag.DATE_TAKEN)
    stated_size = sorted(exif.integer(tag) for tag in (_PIXEL_X_DIMENSION, _PIXEL_Y_DIMENSION))

    names_an_editor = not _is_firmware(tags.text(Tag.SOFTWARE), raw_tags) or Tag.PROCESSING_SOFTWARE in tags.fields
    has_edit_history = _EDIT_HISTORY_IN_XMP.search(metadata.xmp) is not None
    expected_dates = ("", date_taken, raw_tags.text(Tag.DATE_CHANGED))
    was_saved_later = bool(date_taken) and tags.text(Tag.DATE_CHANGED) not in expected_dates
    was_resized = stated_size not in ([0, 0], sorted(size))
    was_edited = names_an_editor or has_edit_history or was_saved_later or was_resized
    return _is_same_exposure(tags, raw_tags) and not was_edited


def shows_same_shot(guide: Guide, raw: RawImage) -> bool:
    """Return whether the pixels of `guide`, once aligned with `raw`, correlate well enough to be the same shot."""
    from ..codec.rawmeta.encoder.registration import register

    sensor = Sensor.from_raw(raw)
    threshold = _MIN_CORRELATION if raw.samples.size > _SMALL_RAW_SAMPLES else _MIN_CORRELATION_OF_SMALL_RAW
    return register(sensor.to_mosaic(raw.samples), sensor, guide.pixels).correlation >= threshold
