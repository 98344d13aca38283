"""`verify` for packs. A verdict says what was compared, and `identical` only of the same bytes."""

from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, about, warn
from ...codec import rawmeta
from ...codec.pack.api import decode_lossy
from ...codec.pack.bitstream.contents import Pack
from ...formats.container import read_container, read_source
from ...formats.raws.reading import read_original
from ...formats.tiff import read_directory
from ..audit import audit
from ..folders import files_under
from ..jobs import Job, Result
from ..outputs import PIPE, read_input
from ..pictures import Call
from ..rebuilt import is_ours
from ..verify import INTACT, RAW_ABSENT
from .packing import LOSSY, LOSSY_MARK, is_pack, pack_facts, raw_name

IDENTICAL, IDENTICAL_BY_HASH = "identical", "identical by its SHA-256, raw absent"


def _if_there(folder: Path | None, name: str | None) -> Path | None:
    return folder / name if folder and name and (folder / name).is_file() else None


def _differs(path: Path) -> TriptychError:
    return TriptychError(f"it unpacks, but was not made from {path} as that is now", "keep that file, and pack it anew")


def verify_pack(
    call: Call, data: bytes, source: Path, home: Path | None, jpeg: Path | None, raw: Path | None, quick: bool
) -> Result:
    """The originals are sought in the folder `home`, unless `raw` and `jpeg` name them."""
    max_pixels = call.options["max_pixels"]
    pack = Pack.read(data, max_pixels)
    facts, lossy = pack_facts(pack, max_pixels), pack.sidecar is not None
    if quick:
        return Result(INTACT, facts)
    decoded = decode_lossy(pack, **call.options) if lossy else None
    unpacked, stored_jpeg = (None, pack.stored_jpeg()) if lossy else rawmeta.unpack_files(pack, **call.options)

    named, raw = raw is not None, raw or _if_there(home, raw_name(source, lossy))
    jpeg = (jpeg or _if_there(raw.parent if raw else home, stored_jpeg.name)) if stored_jpeg else None
    if jpeg and stored_jpeg and read_source(jpeg) != stored_jpeg.data:
        raise _differs(jpeg)
    original = read_source(raw) if raw else b""
    if raw and not (original == unpacked.data if unpacked else pack.raw.is_of(original)):
        if named or not lossy or not is_ours(read_directory(original)):
            raise _differs(raw)
        warn(f"rawmeta rebuilt {raw}, so it says nothing of the camera's own file")
        raw = None
    facts |= {"raw": raw and str(raw), "jpeg": jpeg and str(jpeg)}
    if decoded is None or pack.sidecar is None:
        return Result(IDENTICAL if raw else IDENTICAL_BY_HASH, facts)

    facts["meaning_checked"] = True
    if raw is None:
        return Result(RAW_ABSENT, facts)
    with about(raw):
        found = audit(read_original(original, max_pixels), read_container(pack.sidecar, "rawmeta", max_pixels), decoded)
    if found.faults:
        cause = f"it decodes, but not to the raw {raw}: they differ in {', '.join(found.faults)}"
        raise TriptychError(cause, "keep that raw, and pack it again")
    return Result(LOSSY, facts)


def _verify_file(call: Call, source: Path, home: Path, jpeg: Path | None, raw: Path | None, quick: bool) -> Result:
    return verify_pack(call, read_input(source), source, home, jpeg, raw, quick)


def pack_jobs(call: Call, path: Path, quick: bool, jpeg: Path | None, raw: Path | None) -> tuple[list[Job], set[Path]]:
    """A job for each pack in or at `path`, and the raws that those stand for. `raw` may be the folder of the raws."""
    top = path if path.is_dir() else path.parent
    sources, named = (raw, None) if raw and raw.is_dir() else (top, raw)
    jobs, served = [], set()
    for pack in filter(is_pack, files_under(path) if path != PIPE and path.is_dir() else [path]):
        home = sources / pack.parent.relative_to(top)
        jobs.append(Job(pack, None, partial(_verify_file, call, pack, home, jpeg, named, quick)))
        if name := raw_name(pack, pack.stem.lower().endswith(LOSSY_MARK)):
            served.add(home / name)
    return jobs, served
