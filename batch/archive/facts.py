"""What the commands report of a pack, under the keys that `--json` prints."""

import math
from typing import Any

from ...base.errors import TriptychError
from ...codec.pack.api import INTACT, LOST, Health, Pack
from ...codec.rawmeta.bitstream.sidecar import read_encoder_notes, reported_psnr
from ...formats.container import PACK, read_container
from ..jobs import size_facts

# A pack's modes, as they are printed.
EXACT = "exact"
LOSSY = "lossy"
#: What a check says of a file in which it finds no trace of a pack.
_NO_PACK = f"it is no {PACK} file"


def pack_facts(pack: Pack, max_pixels: int) -> dict[str, Any]:
    """Return what every command reports of a pack: its mode, PSNR and parity, the raw's hash, and any JPEG's name.

    `max_pixels` limits the size of the sidecar inside a lossy pack.
    """
    facts: dict[str, Any] = {
        "mode": EXACT,
        "psnr": None,
        "sha256": pack.raw.sha256.hex(),
        "with_jpeg": pack.jpeg and (pack.jpeg.name or "unnamed"),
        "not_coded": pack.note or None,
        "parity_percent": pack.parity.percent,
        "parity_bytes": pack.parity.size,
        "no_parity": pack.parity.note or None,
    }
    if pack.sidecar is not None:
        sidecar = read_container(pack.sidecar, "rawmeta", max_pixels)
        psnr = reported_psnr(sidecar)
        facts["mode"] = LOSSY
        facts["psnr"] = psnr if math.isfinite(psnr) else None
        facts["left_out"] = list(read_encoder_notes(sidecar).left_out)
    return facts


def pack_size_facts(pack: Pack, source_bytes: int, output_bytes: int) -> dict[str, Any]:
    """Return the sizes and the bits per sample that a job reports. A pack without coded samples has no rate.

    `source_bytes` and `output_bytes` are what the job read and wrote.
    """
    header = pack.header
    facts = size_facts(source_bytes, output_bytes, pack.packed_bytes, header.width * header.height * header.channels)
    return facts if pack.has_samples else facts | {"bpp": None}


def repairable_damage(health: Health) -> str | None:
    """Describe the damage in a pack's `health`, or return None if it has none. Raise an error if it is past repair.

    `health` is what a check of every byte found: whether the pack is intact, repairable or lost, and why in words.
    """
    if health.state == LOST and health.detail == _NO_PACK:
        raise TriptychError(health.detail, "name a file from `rawmeta pack`; if this was one, restore it from a backup")
    if health.state == LOST:
        remedy = "restore it from a backup, or save what is left with `rawmeta unpack --salvage`"
        raise TriptychError(health.detail, remedy)
    return None if health.state == INTACT else health.detail


def repair_advice(damage: str) -> str:
    """Return the warning for a pack that its parity can mend. `damage` says in words what is wrong with it."""
    return f"the pack is damaged ({damage}), and its parity has made up for that; mend it with `rawmeta repair`"
