"""The few facts by which a photograph is listed: its camera, its date and its orientation."""

import dataclasses
import struct
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...base.errors import TriptychError
from ..tiff import Directory, Tag
from .camera_records import ciff_order, ciff_records, is_crw, read_records

MAX_ORIENTATION = 8
_MAX_NAME_CHARACTERS = 64
_EXIF_DATE_FORMAT = "%Y:%m:%d %H:%M:%S"
_EXIF_DATE_CHARACTERS = 19
#: CIFF's records that hold the time of capture, in seconds since 1970, and the picture's size and rotation.
_CIFF_TIME, _CIFF_IMAGE_INFO = 0x180E, 0x1810
_CIFF_ROTATION_OFFSET = 12
_ORIENTATION_BY_DEGREES = {90: 6, 180: 3, 270: 8}


@dataclass(frozen=True)
class Shot:
    """What a file says of the photograph in it. A text is empty if the file does not say."""

    make: str = ""
    model: str = ""
    #: By the camera's clock, in ISO 8601 without a time zone.
    taken: str = ""
    #: As in EXIF, from 1 to 8.
    orientation: int = 1


def _iso_date(*exif_dates: str) -> str:
    """Return the first valid one of `exif_dates` in ISO 8601, or an empty string."""
    for text in exif_dates:
        with suppress(ValueError):
            return datetime.strptime(text[:_EXIF_DATE_CHARACTERS], _EXIF_DATE_FORMAT).isoformat()
    return ""


def shot_of_tags(main: Directory) -> Shot:
    """Return what a file's `main` TIFF directory and its EXIF say of the photograph."""
    make, model = (main.text(tag).strip()[:_MAX_NAME_CHARACTERS] for tag in (Tag.MAKE, Tag.MODEL))
    taken = _iso_date(main.child(Tag.EXIF).text(Tag.DATE_TAKEN), main.text(Tag.DATE_TAKEN), main.text(Tag.DATE_CHANGED))
    orientation = main.integer(Tag.ORIENTATION, 1)
    return Shot(make, model, taken, orientation if 1 <= orientation <= MAX_ORIENTATION else 1)


def _with_ciff_facts(shot: Shot, data: bytes) -> Shot:
    """Return `shot` with the date and the orientation in Canon's CRW file `data`, which has no EXIF."""
    order = ciff_order(data)
    for record_type, start, _ in ciff_records(data):
        if record_type == _CIFF_TIME:
            (seconds,) = struct.unpack_from(order + "I", data, start)
            taken = datetime.fromisoformat("1970-01-01") + timedelta(seconds=seconds)
            shot = dataclasses.replace(shot, taken=taken.isoformat())
        elif record_type == _CIFF_IMAGE_INFO:
            (degrees,) = struct.unpack_from(order + "i", data, start + _CIFF_ROTATION_OFFSET)
            shot = dataclasses.replace(shot, orientation=_ORIENTATION_BY_DEGREES.get(degrees % 360, 1))
    return shot


def read_shot(data: bytes) -> Shot:
    """Return what the raw or JPEG file `data` says of its photograph. Any bytes are accepted."""
    shot = Shot()
    with suppress(TriptychError, struct.error):
        shot = shot_of_tags(read_records(data).main)
        if is_crw(data):
            shot = _with_ciff_facts(shot, data)
    return shot
