"""Checking coded files without writing anything."""

import io
import math
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, about, warn
from ..codec.common.picture_chunks import function_of
from ..formats.container import PACK, codec_of, read_container, read_source
from .folders import files_under
from .info import describe
from .jobs import Job, Plan, Result
from .outputs import read_input
from .pictures import Call, is_coded

INTACT, DECODES = "checksums are right", "decodes"
EXACT, LOSSY, RAW_ABSENT, NO_SIDECAR = "bit-exact", "lossy", "decodes, raw absent", "no sidecar"
EXACT_IN_PART, NO_PACK = "bit-exact, with omissions", "no pack"


def verify_picture(call: Call, source: Path, quick: bool) -> Result:
    data, max_pixels = read_input(source), call.options["max_pixels"]
    facts = describe(data, call.codec, max_pixels)
    if quick:
        return Result(INTACT)
    if "frames" in facts:
        from ..codec.smoe import StreamDecoder

        return Result(DECODES, {"frames": sum(1 for _ in StreamDecoder(io.BytesIO(data), max_pixels=max_pixels))})
    function_of(call.codec, decoding=True)(data, **call.options)
    return Result(DECODES)


def verify_sidecar(call: Call, source: Path, jpeg: Path | None, raw: Path | None, named: bool, quick: bool) -> Result:
    """A raw that the user has `named` is compared, whoever wrote it."""
    from ..codec import rawmeta
    from ..codec.rawmeta.bitstream.sidecar import is_first_release, mode_facts, read_account, reported_psnr
    from ..formats.raws.reading import read_original
    from .audit import audit
    from .raws import lost_jpeg
    from .rebuilt import is_rebuilt

    data, max_pixels = read_input(source), call.options["max_pixels"]
    if codec_of(data) == PACK:  # It came from stdin.
        from .archive.verify import verify_pack

        return verify_pack(call, data, source, None, jpeg, raw, quick)
    sidecar = read_container(data, "rawmeta", max_pixels)
    if quick:
        return Result(INTACT, {"left_out": list(read_account(sidecar).left_out)})
    if jpeg is None:
        raise lost_jpeg()
    decoded, raw_data = rawmeta.decode(jpeg, data, **call.options), read_source(raw) if raw else b""
    if raw and is_rebuilt(raw_data, sidecar):
        warn(f"rawmeta rebuilt {raw}, so it says nothing of the camera's own file")
        raw = raw if named else None
    facts: dict[str, Any] = {"jpeg": str(jpeg), "raw": raw and str(raw)}
    if raw is None:
        facts |= {"meaning_checked": read_account(sidecar).checked, "left_out": list(decoded.left_out)}
        return Result(RAW_ABSENT, facts | mode_facts(reported_psnr(sidecar)))
    with about(raw):
        found = audit(read_original(raw_data, max_pixels), sidecar, decoded)
    if found.faults:
        names = ", ".join(found.faults)
        if is_first_release(sidecar):
            cause = f"release 1.0.0 wrote it, and it differs from the raw {raw} in {names}"
            raise TriptychError(cause, "keep that raw, and encode it again with -f")
        cause = f"it decodes, but not to the raw {raw}: they differ in {names}"
        raise TriptychError(cause, "keep that raw, and encode it again")
    status = LOSSY if not math.isinf(found.psnr) else EXACT_IN_PART if found.left_out else EXACT
    return Result(status, facts | {"meaning_checked": True, "left_out": list(found.left_out)} | mode_facts(found.psnr))


def plan_pictures(call: Call, paths: list[Path], quick: bool) -> Plan:
    jobs, ignored = [], 0
    for path in paths:
        files = files_under(path) if path.is_dir() else [path]
        coded = [each for each in files if each == path or is_coded(each, call.codec)]
        jobs += [Job(each, None, partial(verify_picture, call, each, quick)) for each in coded]
        ignored += len(files) - len(coded)
    return Plan(jobs, ignored)


def plan_sidecars(call: Call, paths: list[Path], quick: bool, jpeg: Path | None, raw: Path | None) -> Plan:
    """`jpeg` and `raw` stand in for those that would be looked for. For a folder, `raw` is the folder of its raws."""
    from .archive.verify import pack_jobs
    from .pairs import find_sidecars, pair_of, with_raws_from

    jobs = []
    for path in paths:
        packs, packed = pack_jobs(call, path, quick, jpeg, raw)
        jobs += packs
        if packs and not path.is_dir():
            continue
        pairs, named = (find_sidecars(path), None) if path.is_dir() else ([pair_of(path)], raw)
        unserved = NO_PACK if packs and not any(pair.sidecar for pair in pairs) else NO_SIDECAR
        for pair in with_raws_from(raw, path, pairs) if raw and not named else pairs:
            if pair.sidecar is not None:
                files = (pair.sidecar, jpeg or pair.jpeg, named or pair.raw)
                jobs.append(Job(pair.sidecar, None, partial(verify_sidecar, call, *files, bool(named), quick)))
            elif pair.raw is not None and pair.raw not in packed:
                jobs.append(Job(pair.raw, None, partial(Result, unserved)))
    return Plan(jobs)
