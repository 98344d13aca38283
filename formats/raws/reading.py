"""Reading camera raws, and rendering them, through LibRaw."""

import io
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import rawpy

from ..container import Source, read_source
from ..errors import TriptychError, about
from ..limits import MAX_PIXELS, check_pixels
from ..tiff import Directory, Field, Tag, Type, longs, shorts
from . import dng
from .camera_records import read_records
from .dng import DngTag
from .image import RawImage
from .tags import carried_dng_fields, exif_directory, private_maker_note, raw_directory

_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)
_MAX_PATTERN = 8
#: LibRaw's own X-Trans demosaicing fails on less than one tile.
_X_TRANS_SIDE, _X_TRANS_TILE = 6, 512
_FLOAT_SAMPLES = 3
_UNREADABLE_COMPRESSION = {9: "a GoPro GPR file", 52546: "a DNG compressed with JPEG XL"}
_KEEP_IT = "keep this raw as it is"
SRGB_GAMMA = (2.4, 12.92)


@contextmanager
def _open(data: bytes, frame: int = 0) -> Iterator[Any]:
    with rawpy.RawPy() as handle:
        handle.set_unpack_params(shot_select=frame)
        handle.open_buffer(io.BytesIO(data))
        yield handle


def libraw_knows(data: bytes) -> bool:
    try:
        with _open(data):
            return True
    except rawpy.LibRawError:
        return False


def _has_second_frame(data: bytes) -> bool:
    try:
        with _open(data, frame=1) as handle:
            handle.unpack()
    except rawpy.LibRawError:
        return False
    return True


def _refuse_by_name(data: bytes, main: Directory, max_pixels: int) -> None:
    sensor = raw_directory(main)
    if Tag.DNG_VERSION in main.fields:
        check_pixels(sensor.integer(Tag.WIDTH, 1), sensor.integer(Tag.HEIGHT, 1), max_pixels)
        if kind := _UNREADABLE_COMPRESSION.get(sensor.integer(Tag.COMPRESSION)):
            raise TriptychError(f"it is {kind}, which LibRaw cannot read", "convert it to an uncompressed DNG first")
        if sensor.integer(Tag.SAMPLE_FORMAT) == _FLOAT_SAMPLES:
            raise TriptychError("its samples are floating-point, as in a merged HDR", _KEEP_IT)
    if _has_second_frame(data):
        raise TriptychError("it holds several frames (pixel shift or dual pixel)", _KEEP_IT)


def _pattern(handle: Any) -> np.ndarray:
    """The smallest repeating cell, in LibRaw's numbering, which tells the two greens apart."""
    if handle.raw_type != rawpy.RawType.Flat or handle.num_colors == 1:
        return np.zeros((1, 1), np.uint8)
    sites = handle.raw_colors_visible[:48, :48]
    for rows, columns in sorted(itertools.product(range(1, _MAX_PATTERN + 1), repeat=2), key=np.prod):
        if (sites[rows:] == sites[:-rows]).all() and (sites[:, columns:] == sites[:, :-columns]).all():
            return sites[:rows, :columns].copy()
    raise TriptychError("its colour filter has a pattern that DNG cannot describe", _KEEP_IT)


def _samples(handle: Any) -> np.ndarray:
    visible = handle.raw_image_visible
    if visible.shape[:2] != (handle.sizes.height, handle.sizes.width):
        raise TriptychError("its sensor is diagonal (Fujifilm Super CCD)", _KEEP_IT)
    if visible.ndim == 3:
        visible = visible[..., 0] if handle.num_colors == 1 else visible[..., : handle.num_colors]
    return visible.copy()


def _colour_matrix(handle: Any) -> np.ndarray:
    """XYZ to camera. For a few old cameras LibRaw does not give it, so it is read off two renderings."""
    colours = handle.num_colors
    if handle.rgb_xyz_matrix.any():
        return handle.rgb_xyz_matrix[:colours]
    if colours != 3:
        raise TriptychError("LibRaw has no colour matrix for this camera", _KEEP_IT)
    gains = np.array(handle.daylight_whitebalance[:3])
    plain = {"half_size": True, "gamma": (1, 1), "no_auto_bright": True, "output_bps": 16}
    camera, srgb = (
        handle.postprocess(output_color=space, **plain)[::3, ::3].reshape(-1, 3).astype(np.float64)
        for space in (rawpy.ColorSpace.raw, rawpy.ColorSpace.sRGB)
    )
    unclipped = ((srgb > 0) & (srgb < 65535)).all(1)
    camera, srgb = camera[unclipped], srgb[unclipped]
    to_camera = np.eye(3) + np.linalg.lstsq(srgb, camera - srgb, rcond=1e-4)[0].T
    return to_camera / np.where(gains > 0, gains, 1)[:, None] @ dng.XYZ_TO_SRGB


def _colour_fields(handle: Any, known: dict[int, Field]) -> dict[int, Field]:
    fields: dict[int, Field] = {}
    if handle.num_colors == 1:
        return fields
    gains = np.array(handle.camera_whitebalance[: handle.num_colors])
    if (gains > 0).all() and not {DngTag.AS_SHOT_NEUTRAL, DngTag.AS_SHOT_WHITE} & known.keys():
        fields |= dng.neutral_fields(gains[1] / gains)
    if DngTag.COLOUR_MATRIX not in known:
        fields |= dng.matrix_fields(_colour_matrix(handle))
    return fields


def _geometry_fields(sizes: Any) -> dict[int, Field]:
    fields: dict[int, Field] = {Tag.ORIENTATION: shorts(_ORIENTATION_OF_FLIP[sizes.flip & 7])}
    left, top = sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin
    if 0 <= left < left + sizes.crop_width <= sizes.width and 0 <= top < top + sizes.crop_height <= sizes.height:
        fields |= {DngTag.CROP_ORIGIN: longs(left, top), DngTag.CROP_SIZE: longs(sizes.crop_width, sizes.crop_height)}
    if sizes.pixel_aspect != 1:
        fields[DngTag.DEFAULT_SCALE] = Field.of(Type.RATIONAL, [sizes.pixel_aspect, 1])
    return fields


def _describe(handle: Any, main: Directory, order: str) -> RawImage:
    samples, sites, sizes = _samples(handle), _pattern(handle), handle.sizes
    channels = 1 if samples.ndim == 2 else samples.shape[2]
    levels = np.array(handle.black_level_per_channel)
    black = levels[sites][..., None] if channels == 1 else levels[None, None, :channels]
    white = min(int(handle.white_level), 65535)
    if not 0 <= black.min() <= black.max() < white:
        raise TriptychError(f"its black level, {black.max()}, is not below its white level, {white}", _KEEP_IT)
    pattern = np.where(sites == handle.num_colors, 1, sites).astype(np.uint8)

    tags = main.described()
    carried, left_out = carried_dng_fields(main, samples.shape) if Tag.DNG_VERSION in main.fields else ({}, [])
    tags.fields |= _geometry_fields(sizes) | dng.level_fields(black, white, channels)
    if pattern.size > 1:
        tags.fields |= dng.mosaic_fields(pattern, handle.color_desc.decode()[: handle.num_colors])
    if Tag.XMP in main.fields:
        tags.fields[Tag.XMP] = main.fields[Tag.XMP]
    tags.fields |= carried | _colour_fields(handle, carried)
    exif = exif_directory(main, handle)
    tags.children[Tag.EXIF] = [exif] if exif.fields else []

    note = main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
    if note and DngTag.PRIVATE_DATA not in tags.fields:
        tags.fields[DngTag.PRIVATE_DATA] = private_maker_note(note, order)
    elif note or (Tag.DNG_VERSION not in main.fields and tags.text(Tag.MAKE)):
        left_out.append("the maker's own records")
    if (sizes.raw_height, sizes.raw_width) != samples.shape[:2]:
        left_out.append("masked borders")
    return RawImage(samples, pattern, round(black.mean()), white, tags, tuple(left_out))


@contextmanager
def _reading(source: Source) -> Iterator[bytes]:
    with about(source):
        try:
            yield read_source(source)
        except rawpy.LibRawError as error:
            reason = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
            remedy = "pass a whole camera raw; one that is too new for LibRaw can be converted to DNG first"
            raise TriptychError(f"LibRaw cannot read it ({reason})", remedy) from error


def read_raw(source: Source, max_pixels: int = MAX_PIXELS) -> RawImage:
    with _reading(source) as data:
        main, order = read_records(data)
        _refuse_by_name(data, main, max_pixels)
        with _open(data) as handle:
            check_pixels(handle.sizes.width, handle.sizes.height, max_pixels)
            handle.unpack()
            return _describe(handle, main, order)


def render_raw(source: Source, **options: Any) -> np.ndarray:
    """LibRaw's rendering as the sensor lies, in sRGB with the camera's white balance; `options` are rawpy's."""
    with _reading(source) as data, _open(data) as handle:
        if len(_pattern(handle)) == _X_TRANS_SIDE and min(handle.sizes.height, handle.sizes.width) < _X_TRANS_TILE:
            options["demosaic_algorithm"] = rawpy.DemosaicAlgorithm.VNG
        pixels = handle.postprocess(**{"use_camera_wb": True, "user_flip": 0, "gamma": SRGB_GAMMA} | options)
    return pixels.repeat(3, 2) if pixels.shape[2] == 1 else pixels
