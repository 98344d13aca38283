"""The jobs of `verify`, which check coded files without writing anything. A job's status is its verdict."""

import io
import math
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, errors_naming, warn
from ..codec.common.picture_chunks import codec_function
from ..formats.container import PACK, codec_of, read_container, read_source
from .calls import CodecCall
from .folders import files_under
from .info import describe
from .jobs import Job, Plan, Result
from .outputs import read_input
from .pictures import is_coded

# The verdicts, as they are printed.
INTACT = "checksums are right"
DECODES = "decodes"
EXACT = "bit-exact"
EXACT_WITH_OMISSIONS = "bit-exact, with omissions"
LOSSY = "lossy"
RAW_ABSENT = "decodes, raw absent"
NO_SIDECAR = "no sidecar"
NO_PACK = "no pack"


def verify_picture(call: CodecCall, source: Path, quick: bool) -> Result:
    """Check the checksums of the slic or smoe file `source`, and unless `quick`, decode it with `call`'s options."""
    data = read_input(source)
    facts = describe(data, call.codec, call.max_pixels)
    if quick:
        return Result(INTACT)
    is_stream = "frames" in facts
    if is_stream:
        from ..codec.smoe import StreamDecoder

        decoder = StreamDecoder(io.BytesIO(data), max_pixels=call.max_pixels)
        return Result(DECODES, {"frames": sum(1 for _ in decoder)})
    decode = codec_function(call.codec, decoding=True)
    decode(data, **call.options)
    return Result(DECODES)


def verify_sidecar(
    call: CodecCall, source: Path, jpeg: Path | None, raw: Path | None, user_named_raw: bool, quick: bool
) -> Result:
    """Decode the sidecar `source` with its guide `jpeg` and the options in `call`, and compare it with the file `raw`.

    `jpeg` and `raw` are None if they were not found. A raw that rawmeta itself rebuilt is compared only if
    `user_named_raw`. With `quick`, only the checksums are checked.
    """
    from ..codec import rawmeta
    from ..codec.rawmeta.bitstream.sidecar import is_first_release, mode_facts, read_encoder_notes, reported_psnr
    from ..formats.raws.reading import read_source_raw
    from .audit import audit
    from .packed_guides import guide_source
    from .rebuilt import is_rebuilt_not_source
    from .sidecars import missing_jpeg_error

    data = read_input(source)
    if codec_of(data) == PACK:  # It came from stdin, whose content was not known when the jobs were planned.
        from .archive.verify import Originals, verify_pack

        return verify_pack(call, data, source, Originals(folder=None, raw=raw, jpeg=jpeg, were_named=bool(raw)), quick)
    sidecar = read_container(data, "rawmeta", call.max_pixels)
    if quick:
        return Result(INTACT, {"left_out": list(read_encoder_notes(sidecar).left_out)})
    if jpeg is None:
        raise missing_jpeg_error()
    decoded = rawmeta.decode(guide_source(jpeg, call.max_pixels), data, **call.options)

    raw_data = read_source(raw) if raw else b""
    if raw and is_rebuilt_not_source(raw_data, sidecar):
        warn(f"rawmeta rebuilt {raw}, so it says nothing of the camera's own file")
        if not user_named_raw:
            raw = None
    facts: dict[str, Any] = {"jpeg": str(jpeg), "raw": raw and str(raw)}
    if raw is None:
        facts |= {"meaning_checked": read_encoder_notes(sidecar).checked, "left_out": list(decoded.left_out)}
        return Result(RAW_ABSENT, facts | mode_facts(reported_psnr(sidecar)))

    with errors_naming(raw):
        comparison = audit(read_source_raw(raw_data, call.max_pixels), sidecar, decoded)
    if comparison.faults:
        differences = ", ".join(comparison.faults)
        if is_first_release(sidecar):
            cause = f"release 1.0.0 wrote it, and it differs from the raw {raw} in {differences}"
            raise TriptychError(cause, "keep that raw, and encode it again with -f")
        cause = f"it decodes, but not to the raw {raw}: they differ in {differences}"
        raise TriptychError(cause, "keep that raw, and encode it again")
    facts |= {"meaning_checked": True, "left_out": list(comparison.left_out)} | mode_facts(comparison.psnr)
    if not math.isinf(comparison.psnr):
        return Result(LOSSY, facts)
    return Result(EXACT_WITH_OMISSIONS if comparison.left_out else EXACT, facts)


def plan_picture_checks(call: CodecCall, paths: list[Path], quick: bool) -> Plan:
    """Plan a job to verify each file in `paths`, and each file of `call`'s codec under the folders in `paths`.

    With `quick`, the jobs check only the checksums.
    """
    jobs = []
    ignored_count = 0
    for path in paths:
        files = files_under(path) if path.is_dir() else [path]
        coded_files = [file for file in files if file == path or is_coded(file, call.codec)]
        jobs += [Job(file, None, partial(verify_picture, call, file, quick)) for file in coded_files]
        ignored_count += len(files) - len(coded_files)
    return Plan(jobs, ignored_count)


def check_named_originals(*paths: Path | None) -> None:
    """Raise an error if one of `paths`, which the user gave as `--raw` or `--jpeg`, is not None and does not exist."""
    for path in filter(None, paths):
        if not path.exists():
            raise TriptychError("there is no such file or folder", "check the path, and that its disk is mounted", path)


def plan_rawmeta_checks(call: CodecCall, paths: list[Path], quick: bool, jpeg: Path | None, raw: Path | None) -> Plan:
    """Plan a job to verify each sidecar and pack in or under `paths`, and one to report each raw that has neither.

    `jpeg` and `raw` are the files to compare with, or None to search for them. For a folder, `raw` is the folder of its
    raws. `call` holds the decoder's options. With `quick`, the jobs check only the checksums.
    """
    from .archive.verify import plan_pack_checks, raws_of_other_suffixes
    from .packed_guides import locate_guide
    from .pairs import find_sidecars, pair_of, with_raws_from

    jpeg = jpeg and locate_guide(jpeg)
    check_named_originals(raw, jpeg)
    jobs = []
    for path in paths:
        pack_jobs, packed_raws = plan_pack_checks(call, path, quick, jpeg, raw)
        jobs += pack_jobs
        if path.is_dir():
            named_raw = None
            pairs = find_sidecars(path)
        elif pack_jobs:
            continue
        else:
            named_raw = raw
            pairs = [pair_of(path)]
        has_only_packs = bool(pack_jobs) and not any(pair.sidecar for pair in pairs)
        if raw and not named_raw:
            pairs = with_raws_from(raw, path, pairs)
        for pair in pairs:
            if pair.sidecar is not None:
                work = partial(
                    verify_sidecar,
                    call,
                    pair.sidecar,
                    jpeg=jpeg or pair.jpeg,
                    raw=named_raw or pair.raw,
                    user_named_raw=named_raw is not None,
                    quick=quick,
                )
                jobs.append(Job(pair.sidecar, None, work))
            elif pair.raw is not None and pair.raw not in packed_raws:
                jobs.append(Job(pair.raw, None, partial(Result, NO_PACK if has_only_packs else NO_SIDECAR)))
        if pack_jobs and path.is_dir():
            unlisted = set(raws_of_other_suffixes(raw or path, path)) - packed_raws
            jobs += [Job(file, None, partial(Result, NO_PACK)) for file in sorted(unlisted)]
    return Plan(jobs)
