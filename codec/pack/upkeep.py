"""Looking after a pack that exists: checking every byte, repairing it, changing its table, and packing it anew."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...base.errors import TriptychError, errors_naming
from ...base.limits import MAX_PIXELS
from ...formats.container import PACK, UPGRADE, codec_of
from ...formats.raws.shot import read_shot
from ..common.blas_threads import one_blas_thread
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath
from .bitstream.damage import MendedPack, beyond_repair
from .bitstream.files import FileEntry, StoredFile
from .bitstream.opened import Pack
from .bitstream.opening import is_v1, open_pack
from .bitstream.parity import with_parity
from .bitstream.parts import SAMPLES
from .bitstream.source import PackInput, PackSource
from .bitstream.v2_pack import V2Pack
from .encoder.assemble import Description, Draft, check_jpeg_name, check_parity, exact_checkpoint, stored_percent
from .encoder.plan_parity import plan_parity

#: The states of a pack: every byte is right; some are wrong, and `repair` mends them all; or it cannot.
INTACT, REPAIRABLE, LOST = "intact", "repairable", "lost"


@dataclass(frozen=True)
class Health:
    """What a check of every byte of a pack has found."""

    #: `INTACT`, `REPAIRABLE` or `LOST`.
    state: str
    #: What is wrong, in words for the user. It is empty for an intact pack.
    detail: str = ""


def read_pack_bytes(packed: PackInput) -> bytes:
    """Return all the bytes of the pack `packed`, a path, bytes or a file, with zeros for unreadable sectors."""
    return PackSource(packed).read()


def repair(packed: PackInput, *, max_pixels: int = MAX_PIXELS) -> bytes:
    """Return the pack `packed`, a path or bytes, with all damage mended. An intact pack comes back as it is.

    Nothing is decoded. Raise `TriptychError` if the damage is beyond the parity's reach, or the pack claims a picture
    of more than `max_pixels` pixels.
    """
    with errors_naming(packed):
        data = read_pack_bytes(packed)
        try:
            mended = MendedPack.from_bytes(data, max_pixels)
        except TriptychError:
            if not is_v1(data):
                raise
            open_pack(data, max_pixels=max_pixels)
            return data
        table = mended.table
        payloads = b"".join(map(mended.payload, table.parts))
        if mended.damaged_parts:
            raise beyond_repair(table, is_cut_short=len(payloads) < table.payload_bytes)
        percent = table.settings.parity_percent
        if not percent:
            return mended.table_bytes + payloads
        size = 2 * len(mended.table_bytes) + len(payloads)
        has_geometry = mended.geometry is not None and mended.geometry.protected_bytes >= size
        geometry = mended.geometry if mended.geometry and has_geometry else plan_parity(size, percent)
        return with_parity(mended.table_bytes, payloads, geometry)


def check_pack(packed: PackInput, *, max_pixels: int = MAX_PIXELS) -> Health:
    """Check every byte of the pack `packed`, a path or bytes, its parity and second table included. Nothing is decoded.

    Damage is reported in the result. `TriptychError` is raised for a file that cannot be opened, that another codec or
    a newer release wrote, or that is over the limit `max_pixels`.
    """
    with errors_naming(packed):
        data = read_pack_bytes(packed)
        try:
            repaired = repair(data, max_pixels=max_pixels)
        except TriptychError as error:
            is_no_damage = (
                error.remedy == UPGRADE or "--max-pixels" in error.remedy or codec_of(data) not in (None, PACK)
            )
            if is_no_damage:
                raise
            return Health(LOST, error.cause)
    if repaired == data:
        return Health(INTACT)
    common = min(len(data), len(repaired))
    differing = np.count_nonzero(np.frombuffer(data, np.uint8, common) != np.frombuffer(repaired, np.uint8, common))
    wrong = differing + abs(len(data) - len(repaired))
    return Health(REPAIRABLE, f"{wrong:,} of its bytes {'is' if wrong == 1 else 'are'} wrong or missing")


def _pack_again(old: Pack, effort: int, parity: float | None, checkpoint: CheckpointPath, max_pixels: int) -> bytes:
    """Unpack the exact pack `old`, and return a new one of its files. The other arguments are as for `pack`.

    `checkpoint` serves only to unpack: the new pack has the shipped weights. `effort` is from 1 to 9. `parity` is the
    percentage of the pack that serves to repair damage, or None for the default. A picture of more than `max_pixels`
    pixels is refused.
    """
    from .encoder.exact import ExactPacker

    raw, jpeg = old.files(checkpoint)
    description = Description(old.raw, old.jpeg, read_shot(raw.data), old.origin, effort)
    return ExactPacker(description, raw.data, jpeg.data if jpeg else b"", None, parity, max_pixels).pack()


def _as_draft(pack: Pack, checkpoint: CheckpointPath, max_pixels: int) -> Draft:
    """Return the checked content of `pack` in version 2. Only an exact pack of version 1 has to be coded again.

    `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. A picture of more
    than `max_pixels` pixels is refused.
    """
    if isinstance(pack, V2Pack):
        return Draft.of_pack(pack)
    if pack.is_lossy:
        from .encoder.lossy import convert_lossy

        return convert_lossy(pack, max_pixels)
    converted = open_pack(_pack_again(pack, DEFAULT_EFFORT, 0, checkpoint, max_pixels), max_pixels=max_pixels)
    return _as_draft(converted, None, max_pixels)


@one_blas_thread()
def update_pack(
    packed: PackInput,
    *,
    raw: StoredFile | FileEntry | None = None,
    jpeg: StoredFile | FileEntry | None = None,
    parity: float | None = None,
    add_parity: bool = False,
    origin: bytes | None = None,
    checkpoint: CheckpointPath = None,
    max_pixels: int = MAX_PIXELS,
) -> bytes:
    """Return the pack `packed`, a path or bytes, with another table or parity. Whatever is None stays as it is.

    The time, mode, owner and attributes are taken from `raw` and `jpeg`, and the JPEG's name too; their bytes are not
    looked at. `parity` is in percent. Without it, `add_parity` gives a pack that has none the default, unless it would
    outgrow its source. Nothing is coded again but an exact pack of version 1, which may need `checkpoint`. That is the
    path of the weights that it was made with. `origin` is a new origin hash. A picture of more than `max_pixels` pixels
    is refused.
    """
    check_parity(parity)
    with errors_naming(packed):
        pack = open_pack(read_pack_bytes(packed), max_pixels=max_pixels)
        draft = _as_draft(pack, checkpoint, max_pixels)
        table = draft.table
        if raw:
            table = dataclasses.replace(table, raw=table.raw.with_status_of(raw))
        if jpeg and table.jpeg:
            check_jpeg_name(jpeg.name)
            table = dataclasses.replace(table, jpeg=table.jpeg.with_status_of(jpeg))
        if origin is not None:
            table = dataclasses.replace(table, origin=origin)
        if parity is None and (pack.parity.percent or not (add_parity or table.settings.had_no_room)):
            parity = pack.parity.percent
        if parity is None and not add_parity:
            return Draft(table, draft.payloads).without_parity(had_no_room=True)
        return Draft(table, draft.payloads).finish(parity)


def _is_up_to_date(pack: Pack, effort: int) -> bool:
    """Return whether coding the exact `pack` again at `effort` cannot be expected to make it smaller.

    That is so for a pack of version 2 with no note that its samples are uncoded, if it was made at a higher effort, or
    at this one with the weights that would be used now or with none.
    """
    if not isinstance(pack, V2Pack) or pack.note or pack.table.settings.effort < effort:
        return False
    has_weights = any(part.method == SAMPLES for part in pack.table.parts)
    if not has_weights or pack.table.settings.effort > effort:
        return True
    return pack.checkpoint == exact_checkpoint(None, effort, pack.raw.size).hash


@one_blas_thread()
def repack(
    packed: PackInput,
    *,
    parity: float | None = None,
    effort: int = DEFAULT_EFFORT,
    checkpoint: CheckpointPath = None,
    max_pixels: int = MAX_PIXELS,
) -> bytes:
    """Return a smaller or better protected pack of the files in `packed`, a path or bytes; or else its own bytes.

    Times, modes, a separate JPEG and the origin stay. A lossy pack is never coded again, and only gains parity.
    `parity` is in percent; with None a pack keeps what it has, or gains the default. `effort` is from 1 to 9. A picture
    of more than `max_pixels` pixels is refused. `checkpoint` is the path of the weights that the old pack needs; a new
    coding uses the shipped ones.
    """
    check_parity(parity)
    Target(effort=effort)
    with errors_naming(packed):
        data = read_pack_bytes(packed)
        old = open_pack(data, max_pixels=max_pixels)
        wanted = (old.parity.percent or None) if parity is None else parity and stored_percent(parity)
        candidates = []
        if not old.is_lossy and not _is_up_to_date(old, effort):
            candidates.append(_pack_again(old, effort, wanted, checkpoint, max_pixels))
        if wanted != old.parity.percent and (old.is_lossy or isinstance(old, V2Pack)):
            candidates.append(_as_draft(old, checkpoint, max_pixels).finish(wanted))

        def merit(candidate: bytes) -> tuple[bool, int]:
            """Rank a pack by whether it has more parity than the old one, and then by how small it is."""
            return open_pack(candidate, max_pixels=max_pixels).parity.percent > old.parity.percent, -len(candidate)

        best = max([data, *candidates], key=merit)
        is_protected_anew, _ = merit(best)
        return best if is_protected_anew or not old.is_lossy else data
