"""Describing a coded file, for `info`. Every checksum is checked; nothing is decoded, and torch is not loaded."""

import io
from collections import Counter
from datetime import UTC, datetime, timedelta
from typing import Any

from .. import checkpoints
from ..base.errors import TriptychError, errors_naming, warn
from ..base.limits import MAX_PIXELS
from ..codec.common import chunks, picture_chunks
from ..formats.container import PACK, Container, Source, codec_of, read_container, read_source, read_start
from ..formats.fields import FieldReader
from ..formats.slic_constants import TEXTURE_TUNE, TUNES

#: The facts that have no meaning for a pack whose raw is stored as plain bytes.
_SAMPLE_FACTS = ("width", "height", "channels", "bits", "bpp", "checkpoint", "checkpoint_shipped")
_HEADER_FIELDS = ("codec", "version", "width", "height", "channels", "bits")


def _picture_facts(container: Container) -> dict[str, Any]:
    """Return the orientation of a coded picture, and the names of the optional parts that it holds, such as EXIF."""
    names = [name for kind, name in picture_chunks.NAMES.items() if container.all(kind)]
    return {"orientation": picture_chunks.read_orientation(container), "holds": names}


def _slic_facts(container: Container) -> dict[str, Any]:
    """Return whether a slic file is lossless, or else its quality from 0 to 100 and any tune, and its other facts."""
    from ..codec.slic.bitstream.exact import is_lossless
    from ..codec.slic.bitstream.setting import read_setting

    if is_lossless(container):
        return {"lossless": True, "checkpoint": None, "checkpoint_shipped": None} | _picture_facts(container)
    setting = read_setting(container)
    facts: dict[str, Any] = {"lossless": False, "quality": round(100 * setting.level / chunks.SLIC_MAX_LEVEL, 2)}
    if container.header.version > 1:
        facts["tune"] = TEXTURE_TUNE if container.all(chunks.SLIC_TEXTURE) else TUNES[setting.tune]
    return facts | _picture_facts(container)


def _sidecar_facts(container: Container) -> dict[str, Any]:
    """Return what `info` says of a sidecar: its mode and PSNR, the camera and sensor, and what it does not store.

    `container` is the parsed sidecar. Its mode says whether it is lossless or lossy.
    """
    from ..codec.rawmeta.bitstream import sidecar
    from ..formats.tiff import Tag

    psnr = sidecar.reported_psnr(container)
    tags = sidecar.read_tags(container)
    sensor = sidecar.read_sensor(container)
    account = sidecar.read_encoder_notes(container)
    if sidecar.is_first_release(container):
        left_out = ["unknown (release 1.0.0 did not record it)"]
    else:
        left_out = list(account.left_out)
    return {
        **sidecar.mode_facts(psnr),
        "layer": "latent" if container.all(chunks.RAW_LATENT) else "residual",
        "make": tags.text(Tag.MAKE),
        "model": tags.text(Tag.MODEL),
        "pattern": sensor.sensor_pattern.tolist(),
        "black_level": sensor.black_level,
        "white_level": sensor.white_level,
        "meaning_checked": account.checked,
        "left_out": left_out,
        "camera_records": bool(container.all(chunks.RAW_RECORDS)),
    }


def _is_pack(data: bytes) -> bool:
    """Return whether `data` is a pack: by its magic or, if that is damaged, by the second copy of its table."""
    if codec_of(data) is not None:
        return codec_of(data) == PACK
    from ..codec.pack.api import open_pack

    try:
        open_pack(data)
    except TriptychError:
        return False
    return True


def _describe_pack(data: bytes, max_pixels: int) -> dict[str, Any]:
    """Check every byte of the pack `data`, and return what `info` says of it. One over `max_pixels` is refused.

    If the pack does not code the raw's samples, the facts about them are set to None.
    """
    from ..codec.pack.api import check_pack, open_pack
    from .archive.facts import pack_facts, repair_advice, repairable_damage

    damage = repairable_damage(check_pack(data, max_pixels=max_pixels))
    if damage:
        warn(repair_advice(damage))
    pack = open_pack(data, max_pixels=max_pixels)
    header = pack.header
    facts = {name: getattr(header, name) for name in _HEADER_FIELDS}
    facts["bytes"] = len(data)
    facts["bpp"] = round(8 * len(data) / (header.width * header.height * header.channels), 5)
    facts["checkpoint"] = pack.checkpoint and pack.checkpoint.hex()
    facts["checkpoint_shipped"] = pack.checkpoint_is_shipped if pack.checkpoint else None
    facts |= pack_facts(pack, max_pixels)
    facts["damage"] = damage
    facts["original_bytes"] = pack.size
    facts["modified"] = _iso_date(pack.raw.modified)
    facts["permissions"] = None if pack.raw.mode is None else f"{pack.raw.mode:03o}"
    facts["attributes"] = None if pack.raw.attributes is None else list(pack.raw.attributes)
    facts["preview"] = pack.has_preview
    facts["chunk_bytes"] = (
        _chunk_bytes(read_container(data, PACK, max_pixels)) if pack.version == 1 else pack.method_bytes
    )
    return facts if pack.has_samples else facts | dict.fromkeys(_SAMPLE_FACTS)


def _chunk_bytes(container: Container) -> dict[str, int]:
    """Return how many bytes the payloads of each type of chunk take in `container`."""
    chunk_bytes = Counter[str]()
    for chunk in container.chunks:
        chunk_bytes[chunk.kind] += len(chunk.payload)
    return dict(chunk_bytes)


def _iso_date(nanoseconds: int | None) -> str | None:
    """Format nanoseconds since 1970 as an ISO 8601 time in UTC. Return None for None, or for a time out of range."""
    if nanoseconds is None:
        return None
    try:
        return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=nanoseconds // 10**9)).isoformat()
    except OverflowError:
        return None


def _stream_facts(data: bytes, max_pixels: int) -> dict[str, Any]:
    """Return the frame count and the Y4M header of the smoe stream in `data`, whose frames may have `max_pixels`."""
    from ..codec.smoe import StreamDecoder

    decoder = StreamDecoder(data, max_pixels=max_pixels)
    return {"frames": sum(1 for _ in decoder.segments()), "y4m": decoder.video.tags.decode("latin-1").strip()}


def describe(source: Source, codec: str, max_pixels: int = MAX_PIXELS) -> dict[str, Any]:
    """Check the checksums of a coded file, given as a path or bytes, and return the facts that `info --json` prints.

    The file must belong to `codec`; `rawmeta` covers packs too. One with more than `max_pixels` pixels is refused.
    """
    with errors_naming(source):
        data = read_source(source)
        is_rawmeta = codec in ("rawmeta", PACK)
        if is_rawmeta and _is_pack(data):
            return _describe_pack(data, max_pixels)
        reader = FieldReader(io.BytesIO(data))
        container = read_start(reader, codec, max_pixels)
        if codec == "smoe" and container.all(chunks.SMOE_VIDEO):
            codec_facts = _stream_facts(data, max_pixels)
        else:
            reader.finish()
            read_facts = {"rawmeta": _sidecar_facts, "slic": _slic_facts, "smoe": _picture_facts}[codec]
            codec_facts = read_facts(container)

    header = container.header
    # A raw's rate is per sample, and a stream's per pixel of every frame.
    layers = header.channels if is_rawmeta else max(codec_facts.get("frames", 1), 1)
    facts = {name: getattr(header, name) for name in _HEADER_FIELDS}
    facts["bytes"] = len(data)
    facts["bpp"] = round(8 * len(data) / (header.width * header.height * layers), 5)
    if header.weights_hash:
        shipped = checkpoints.by_hash("rawmeta" if is_rawmeta else codec, header.weights_hash)
        facts["checkpoint"] = header.weights_hash.hex()
        facts["checkpoint_shipped"] = shipped is not None
    return facts | codec_facts | {"chunk_bytes": _chunk_bytes(container)}
