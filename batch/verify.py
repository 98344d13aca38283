"""Checking coded files without writing anything."""

import io
import math
from functools import partial
from pathlib import Path

from ..formats.container import read_container
from ..formats.errors import TriptychError
from ..formats.folders import files_under
from .info import describe
from .jobs import Job, Plan, Result
from .outputs import read_input
from .pictures import Call, is_coded

INTACT, DECODES = "checksums are right", "decodes"
EXACT, LOSSY, RAW_ABSENT, NO_SIDECAR = "bit-exact", "lossy", "decodes, raw absent", "no sidecar"
#: How far under the encoder's own figure the PSNR may lie: the latent's decoder works in floats.
_PSNR_SLACK = 0.1


def verify_picture(call: Call, source: Path, quick: bool) -> Result:
    data, max_pixels = read_input(source), call.options["max_pixels"]
    facts = describe(data, call.codec, max_pixels)
    if quick:
        return Result(INTACT)
    if "frames" in facts:
        from ..codec.smoe import StreamDecoder

        return Result(DECODES, {"frames": sum(1 for _ in StreamDecoder(io.BytesIO(data), max_pixels=max_pixels))})
    call.function(decoding=True)(data, **call.options)
    return Result(DECODES)


def verify_sidecar(call: Call, source: Path, jpeg: Path | None, raw: Path | None, quick: bool) -> Result:
    from ..codec import rawmeta
    from ..codec.rawmeta.bitstream.sidecar import mode_facts, reported_psnr
    from .raws import lost_jpeg

    data, max_pixels = read_input(source), call.options["max_pixels"]
    reported = reported_psnr(read_container(data, "rawmeta", max_pixels))
    if quick:
        return Result(INTACT)
    if jpeg is None:
        raise lost_jpeg()
    decoded, facts = rawmeta.decode(jpeg, data, **call.options), {"jpeg": str(jpeg), "raw": raw and str(raw)}
    if raw is None:
        return Result(RAW_ABSENT, facts | mode_facts(reported))
    original = rawmeta.read_raw(raw, max_pixels)
    measured = original.psnr(decoded.samples) if original.samples.shape == decoded.samples.shape else -math.inf
    if measured < reported - _PSNR_SLACK or measured == -math.inf:
        raise TriptychError(f"it decodes, but not to the raw {raw}", "keep that raw, and encode it again")
    # A DNG that was rebuilt from a lossy sidecar equals it, and must not make it pass for exact.
    psnr = min(measured, reported)
    return Result(EXACT if math.isinf(psnr) else LOSSY, facts | mode_facts(psnr))


def plan_pictures(call: Call, paths: list[Path], quick: bool) -> Plan:
    jobs, ignored = [], 0
    for path in paths:
        files = files_under(path) if path.is_dir() else [path]
        coded = [each for each in files if each == path or is_coded(each, call.codec)]
        jobs += [Job(each, None, partial(verify_picture, call, each, quick)) for each in coded]
        ignored += len(files) - len(coded)
    return Plan(jobs, ignored)


def plan_sidecars(call: Call, paths: list[Path], quick: bool, jpeg: Path | None, raw: Path | None) -> Plan:
    """`jpeg` and `raw` stand in for those that would be looked for beside each sidecar."""
    from .pairs import find_sidecars, pair_of

    jobs = []
    for pair in (each for path in paths for each in (find_sidecars(path) if path.is_dir() else [pair_of(path)])):
        if pair.sidecar is not None:
            work = partial(verify_sidecar, call, pair.sidecar, jpeg or pair.jpeg, raw or pair.raw, quick)
            jobs.append(Job(pair.sidecar, None, work))
        elif pair.raw is not None:
            jobs.append(Job(pair.raw, None, partial(Result, NO_SIDECAR)))
    return Plan(jobs)
