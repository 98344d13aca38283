"""The jobs of `verify` for packs. A verdict says what was compared, and says `identical` only of equal bytes."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...base.errors import TriptychError, errors_naming, warn
from ...codec.pack.api import Pack, check_pack, decode_lossy, open_pack
from ...formats.container import read_container, read_source
from ...formats.picture_files import RAW_SUFFIXES
from ...formats.pictures.jpeg_segments import coded_parts
from ...formats.raws.reading import read_source_raw
from ...formats.tiff import read_directory
from ..audit import audit
from ..calls import CodecCall
from ..folders import files_under, walk
from ..jobs import Job, Result
from ..outputs import is_folder
from ..rebuilt import is_written_by_rawmeta
from ..verify import INTACT, RAW_ABSENT
from .facts import LOSSY, pack_facts, repair_advice, repairable_damage
from .names import is_named_lossy, is_pack, raw_name
from .originals import is_copy_of, is_raw_file
from .unpacking import read_pack_input

# The verdicts on an exact pack, as they are printed.
IDENTICAL = "identical"
IDENTICAL_BY_HASH = "identical by its SHA-256, raw absent"
SAME_HASH = "checksums are right, and the raw has the same SHA-256"
#: What `--quick` says of a pack whose checksums are not right.
REPAIRABLE = "repairable"


@dataclass(frozen=True)
class Originals:
    """Where to find the files that a pack was made from."""

    #: The folder in which to look for them by name.
    folder: Path | None
    #: The files that the user named with `--raw` and `--jpeg`, which take precedence.
    raw: Path | None
    jpeg: Path | None
    #: Whether the user said where the originals are, so that even a quick check looks at them.
    were_named: bool = False


def _existing_file(folder: Path | None, name: str | None) -> Path | None:
    """Return the path of the file `name` in `folder`, or None if either is unknown or there is no such file."""
    return folder / name if folder and name and (folder / name).is_file() else None


def _mismatch_error(original: Path) -> TriptychError:
    """Return the error for an intact pack that does not hold the present bytes of the file `original`."""
    cause = f"it unpacks, but was not made from {original} as that is now"
    return TriptychError(cause, "keep that file, and pack it again")


def _compare_jpeg(pack: Pack, originals: Originals, raw: Path | None) -> dict[str, Any]:
    """Compare the separate JPEG in `pack` with its original, if both exist, and return the facts to report.

    Unless `originals` names it, the original is sought beside the file `raw`, or else in the folder of `originals`. One
    whose metadata differs, as after a rating, gives a warning. Another picture is an error. The separate JPEG is one
    that was packed with the raw. `originals` holds the raw and the JPEG that the user named, if any, and the folder in
    which to seek them otherwise.
    """
    entry = pack.jpeg
    name = entry.name if entry else None
    path = originals.jpeg or _existing_file(raw.parent if raw else originals.folder, name)
    if entry is None or path is None:
        return {"jpeg": None}
    data = read_source(path)
    if entry.matches(data):
        return {"jpeg": str(path)}
    packed = pack.stored_jpeg()
    if packed is None or list(coded_parts(packed.data)) != list(coded_parts(data)):
        raise _mismatch_error(path)
    warn(f"{path} differs from the JPEG in the pack; keep it, or archive it with `pack --all`")
    return {"jpeg": str(path), "jpeg_differs": True}


def _verify_exact(call: CodecCall, pack: Pack, raw: Path | None, originals: Originals) -> Result:
    """Unpack an exact `pack` with the options in `call`, and compare it byte for byte with the file `raw`, if found.

    `originals` says where to find the original of the pack's separate JPEG.
    """
    unpacked_raw, _ = pack.files(call.options.get("checkpoint"))
    if raw is not None and read_source(raw) != unpacked_raw.data:
        raise _mismatch_error(raw)
    facts = {"raw": raw and str(raw)} | _compare_jpeg(pack, originals, raw)
    return Result(IDENTICAL if raw else IDENTICAL_BY_HASH, facts)


def _verify_quickly(pack: Pack, raw: Path | None, originals: Originals, is_damaged: bool) -> Result:
    """Give the verdict on `pack`, whose checksums have been checked and which perhaps `is_damaged`, without decoding.

    If the user named the `originals`, the file `raw` and any JPEG must have the hashes that the pack records.
    `originals` holds the raw and the JPEG that the user named, if any, and the folder in which to seek them otherwise.
    `raw` is the path of the pack's original, or None if it was not found.
    """
    if not originals.were_named:
        return Result(REPAIRABLE if is_damaged else INTACT)
    if raw is not None and not is_copy_of(raw, pack.raw):
        raise _mismatch_error(raw)
    facts = {"raw": raw and str(raw)} | _compare_jpeg(pack, originals, raw)
    return Result(REPAIRABLE if is_damaged else SAME_HASH if raw else INTACT, facts)


def _verify_lossy(call: CodecCall, pack: Pack, sidecar: bytes, raw: Path | None, originals: Originals) -> Result:
    """Decode a lossy `pack` with the options in `call`, and compare its samples and tags with the file `raw`, if found.

    `sidecar` is the one inside the pack. `originals` says where to find the original of its separate JPEG, and whether
    the user named the raw. If not, a DNG that rawmeta wrote counts as no raw.
    """
    decoded = decode_lossy(pack, **call.options)
    pack.stored_jpeg()  # This checks it against its SHA-256.
    jpeg_facts = _compare_jpeg(pack, originals, raw)
    raw_data = read_source(raw) if raw else b""
    if raw and not pack.raw.matches(raw_data):
        if originals.raw is not None or not is_written_by_rawmeta(read_directory(raw_data)):
            raise _mismatch_error(raw)
        warn(f"rawmeta rebuilt {raw}, so it says nothing of the camera's own file")
        raw = None
    facts: dict[str, Any] = {"raw": raw and str(raw), **jpeg_facts, "meaning_checked": True}
    if raw is None:
        return Result(RAW_ABSENT, facts)
    with errors_naming(raw):
        original = read_source_raw(raw_data, call.max_pixels)
        faults = audit(original, read_container(sidecar, "rawmeta", call.max_pixels), decoded).faults
    if faults:
        cause = f"it decodes, but not to the raw {raw}: they differ in {', '.join(faults)}"
        raise TriptychError(cause, "keep that raw, and pack it again")
    return Result(LOSSY, facts)


def verify_pack(call: CodecCall, data: bytes, source: Path, originals: Originals, quick: bool) -> Result:
    """Unpack the pack in `data`, which was read from `source`, and compare it with those `originals` that exist.

    `call` holds the decoder's options. With `quick`, only the checksums are checked. `originals` holds the raw and the
    JPEG that the user named, if any, and the folder in which to seek them otherwise.
    """
    damage = repairable_damage(check_pack(data, max_pixels=call.max_pixels))
    pack = open_pack(data, max_pixels=call.max_pixels)
    raw = originals.raw or _existing_file(originals.folder, raw_name(source, lossy=pack.is_lossy))
    if quick:
        result = _verify_quickly(pack, raw, originals, is_damaged=damage is not None)
    elif pack.sidecar is None:
        result = _verify_exact(call, pack, raw, originals)
    else:
        result = _verify_lossy(call, pack, pack.sidecar, raw, originals)
    if damage:
        warn(repair_advice(damage))
    return Result(result.status, {**pack_facts(pack, call.max_pixels), "damage": damage, **result.facts})


def _verify_pack_file(call: CodecCall, source: Path, originals: Originals, quick: bool) -> Result:
    """Read the pack at `source` and verify it against `originals`, or with `quick` check only its checksums.

    `call` holds the decoder's options. `originals` holds the raw and the JPEG that the user named, if any, and the
    folder in which to seek them otherwise.
    """
    return verify_pack(call, read_pack_input(source), source, originals, quick)


def raws_of_other_suffixes(folder: Path, archive: Path) -> list[Path]:
    """Return the raws under `folder`, and outside a separate `archive`, that only their content shows to be raws."""
    files = walk(folder, archive).files
    return [path for path in files if path.suffix.lower() not in RAW_SUFFIXES and is_raw_file(path)]


def plan_pack_checks(
    call: CodecCall, path: Path, quick: bool, jpeg: Path | None, raw: Path | None
) -> tuple[list[Job], set[Path]]:
    """Return a job to verify each pack at or under `path`, and the paths of the raws that those packs are named after.

    `jpeg` and `raw` are the files to compare with, or None to look beside each pack. `raw` may also be the folder of
    the raws. `call` holds the decoder's options. With `quick`, the jobs check only the checksums.
    """
    pack_root = path if path.is_dir() else path.parent
    raw_root = pack_root
    named_raw = raw
    if raw and raw.is_dir():
        raw_root = raw
        named_raw = None
    jobs = []
    packed_raws = set()
    for pack in filter(is_pack, files_under(path) if is_folder(path) else [path]):
        raw_folder = raw_root / pack.parent.relative_to(pack_root)
        originals = Originals(raw_folder, raw=named_raw, jpeg=jpeg, were_named=bool(raw or jpeg))
        jobs.append(Job(pack, None, partial(_verify_pack_file, call, pack, originals, quick)))
        name = raw_name(pack, lossy=is_named_lossy(pack))
        if name:
            packed_raws.add(raw_folder / name)
    return jobs, packed_raws
