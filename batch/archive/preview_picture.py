"""Making an upright, dated JPEG of the photograph in a pack, if possible without decoding its sensor data."""

import io
import struct
from contextlib import suppress

from PIL import Image

from ...base.errors import TriptychError, warn
from ...codec.pack.api import RAW, Pack, unpack_files
from ...formats import jpeg_markers
from ...formats.raws.camera_records import segment_spans
from ...formats.raws.shot import Shot, read_shot
from ...formats.tiff import (
    PHOTOMETRIC_RGB,
    Directory,
    Field,
    Tag,
    read_directories,
    read_directory,
    shorts,
    write_tiff,
)

_JPEG_QUALITY = 90
_EXIF_PREFIX = b"Exif\0\0"
_MAX_SEGMENT_BYTES = 65533
#: The values of `Tag.PHOTOMETRIC` for a finished picture: grey, RGB and YCbCr.
_VIEWABLE = (1, PHOTOMETRIC_RGB, 6)
#: The tags that say how a picture's strips or tiles are decoded, with its JPEG tables and its YCbCr layout.
_LAYOUT_TAGS = (
    *(Tag.WIDTH, Tag.HEIGHT, Tag.BITS_PER_SAMPLE, Tag.COMPRESSION, Tag.PHOTOMETRIC, Tag.SAMPLES_PER_PIXEL),
    *(Tag.ROWS_PER_STRIP, Tag.PLANAR_CONFIGURATION, Tag.PREDICTOR, Tag.TILE_WIDTH, Tag.TILE_HEIGHT, 347, 529, 530, 532),
)
#: What makes a picture upright, for each of EXIF's orientations but the first.
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
#: From this orientation on, width and height change places.
_FIRST_SIDEWAYS_ORIENTATION = 5
#: What Pillow raises for a picture that it cannot read.
_UNREADABLE = (OSError, ValueError, SyntaxError, struct.error, Image.DecompressionBombError)


class NoPreviewError(TriptychError):
    """The pack holds no photograph that could be shown."""


def _open_picture(data: bytes, max_pixels: int) -> Image.Image:
    """Read the header of the JPEG or TIFF file `data`. Refuse a picture of more than `max_pixels` pixels."""
    picture = Image.open(io.BytesIO(data), formats=["JPEG", "TIFF"])
    if picture.width * picture.height > max_pixels:
        raise TriptychError("its preview has too many pixels", "raise --max-pixels")
    return picture


def _without_sensor_data(pack: Pack) -> bytes:
    """Return the raw in the exact `pack`, with zeros in the place of its coded pictures."""
    data = bytearray(pack.raw.size)
    for part in pack.parts_for(RAW, 0, pack.raw.size):
        decoded = io.BytesIO(b"" if part.is_sensor else pack.decode_part(part))
        for start, end in () if part.is_sensor else part.spans:
            data[start:end] = decoded.read(end - start)
    return bytes(data)


def _tiff_thumbnail(pack: Pack, max_pixels: int) -> Image.Image | None:
    """Return the largest finished picture in the TIFF directories of the raw in the exact `pack`, or None.

    A finished picture is a grey, RGB or YCbCr one, as opposed to sensor samples. One of more than `max_pixels` pixels
    is an error.
    """
    directories = [found for main in read_directories(_without_sensor_data(pack)) for found in main.descendants()]
    viewable = [found for found in directories if found.integer(Tag.PHOTOMETRIC) in _VIEWABLE]
    viewable.sort(key=lambda found: found.integer(Tag.WIDTH) * found.integer(Tag.HEIGHT), reverse=True)
    for directory in viewable:
        spans = segment_spans(directory)
        if not spans or sum(end - start for start, end in spans) > pack.raw.size:
            continue
        first = min(start for start, _ in spans)
        data = pack.read(RAW, first, max(end for _, end in spans) - first)
        layout = {int(tag): directory.fields[tag] for tag in _LAYOUT_TAGS if tag in directory.fields}
        strips = [data[start - first : end - first] for start, end in spans]
        with suppress(*_UNREADABLE):
            picture = _open_picture(write_tiff(Directory(layout, order=directory.order), strips), max_pixels)
            picture.load()
            return picture
    return None


def _stored_jpeg(pack: Pack) -> bytes | None:
    """Return the JPEG that `pack` was made from, or else its preview, or None if it has neither."""
    if not (pack.is_lossy or pack.has_samples):
        start = pack.read(RAW, 0, len(jpeg_markers.SIGNATURE)) if pack.quick_length(RAW, 0, 1) else b""
        if start == jpeg_markers.SIGNATURE:
            return pack.files()[0].data
    return pack.preview


def _rendered_jpeg(pack: Pack, max_pixels: int) -> bytes:
    """Unpack the raw in `pack`, and render it. This is for a raw that has no picture of its own at all.

    The result is the bytes of a JPEG file. A raw of more than `max_pixels` pixels is refused.
    """
    from ...codec.rawmeta import render_jpeg

    raw = unpack_files(pack, max_pixels=max_pixels)[0].data
    try:
        jpeg = render_jpeg(raw, max_pixels=max_pixels)
    except TriptychError:
        raise NoPreviewError("it holds no JPEG, no thumbnail and no raw that can be rendered", "unpack it") from None
    warn("it holds no JPEG and no thumbnail, so its raw was decoded and rendered")
    return jpeg


def _orientation(picture: Image.Image, pack: Pack) -> int:
    """Return EXIF's orientation for `picture`, a preview from `pack` that has no orientation of its own.

    It is the raw's, from 1 to 8, unless the preview's shape shows that it has been turned upright already.
    """
    sensor_is_wide = pack.header.width > pack.header.height
    is_turned_already = sensor_is_wide and picture.height > picture.width
    return 1 if is_turned_already and pack.shot.orientation >= _FIRST_SIDEWAYS_ORIENTATION else pack.shot.orientation


def _exif_block(main: Directory, shot: Shot) -> bytes:
    """Return the payload of an EXIF segment that has the `main` directory, with the date and orientation in `shot`.

    `main` is the first TIFF directory of the EXIF data. `shot` holds the time at which the photograph was taken, and
    its EXIF orientation.
    """
    main = main.changed({Tag.ORIENTATION: shorts(shot.orientation)})
    if shot.taken:
        date = Field.of_text(shot.taken.replace("-", ":").replace("T", " "))
        main.children[Tag.EXIF] = [main.child(Tag.EXIF).changed({Tag.DATE_TAKEN: date}, without=[Tag.MAKER_NOTE])]
    return _EXIF_PREFIX + write_tiff(main)


def _with_exif(jpeg: bytes, shot: Shot) -> bytes:
    """Return the file `jpeg` with the date and orientation in `shot`. Its coded picture is not touched.

    `jpeg` is the file's bytes, whose EXIF segment is replaced or added. `shot` holds the time at which the photograph
    was taken, and its EXIF orientation.
    """
    start = end = len(jpeg_markers.START_OF_IMAGE)
    main = Directory()
    for segment in jpeg_markers.image_segments(jpeg):
        if segment.marker == jpeg_markers.APP0 and segment.start == start:  # JFIF's segment must stay the first.
            start = end = segment.end
        elif segment.marker == jpeg_markers.APP1 and jpeg.startswith(_EXIF_PREFIX, segment.payload_start):
            start, end = segment.start, segment.end
            main = read_directory(segment.payload(jpeg)[len(_EXIF_PREFIX) :]).descriptive_part()
            break
    block = _exif_block(main, shot)
    if len(block) > _MAX_SEGMENT_BYTES:
        block = _exif_block(Directory(), shot)
    return jpeg[:start] + jpeg_markers.segment_bytes(jpeg_markers.APP1, block) + jpeg[end:]


def _encoded(picture: Image.Image, shot: Shot, size: int | None) -> bytes:
    """Return a JPEG file of `picture`, turned upright and dated as `shot` says, with no side longer than `size`.

    `shot` holds the time at which the photograph was taken, and its EXIF orientation. `size` is in pixels, or None to
    keep the picture's size.
    """
    profile = picture.info.get("icc_profile") if picture.mode in ("RGB", "L") else None
    if size:
        picture.thumbnail((size, size), Image.Resampling.LANCZOS)
    picture = picture.convert("L" if picture.mode == "L" else "RGB")
    if shot.orientation in _TURNS:
        picture = picture.transpose(_TURNS[shot.orientation])
    stream = io.BytesIO()
    exif = _exif_block(Directory(), Shot(taken=shot.taken))
    picture.save(stream, "JPEG", quality=_JPEG_QUALITY, exif=exif, icc_profile=profile)
    return stream.getvalue()


def preview_jpeg(pack: Pack, size: int | None, max_pixels: int) -> bytes:
    """Return a JPEG file of the photograph in `pack`, which has its date and is shown upright.

    Without `size`, the camera's JPEG is not coded again: EXIF's orientation turns it. With `size`, the pixels are
    turned, and made small enough that no side is longer. A picture of more than `max_pixels` pixels is refused.
    """
    jpeg = _stored_jpeg(pack)
    try:
        if jpeg is None and not pack.is_lossy and (thumbnail := _tiff_thumbnail(pack, max_pixels)):
            return _encoded(thumbnail, Shot(taken=pack.shot.taken, orientation=_orientation(thumbnail, pack)), size)
        jpeg = jpeg or _rendered_jpeg(pack, max_pixels)
        picture = _open_picture(jpeg, max_pixels)
        own = read_shot(jpeg)
        # A JPEG that was a file of its own is shown as it always was, if it says how.
        is_separate = pack.jpeg is not None and pack.jpeg.matches(jpeg) and Tag.ORIENTATION in picture.getexif()
        orientation = own.orientation if is_separate or own.orientation != 1 else _orientation(picture, pack)
        shot = Shot(taken=own.taken or pack.shot.taken, orientation=orientation)
        if size:
            return _encoded(picture, shot, size)
        return jpeg if (own.taken, own.orientation) == (shot.taken, shot.orientation) else _with_exif(jpeg, shot)
    except _UNREADABLE as error:
        raise TriptychError(f"its preview cannot be read ({error})", "unpack it, and render the raw") from None
