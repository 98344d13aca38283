"""rawmeta on files: one photograph, or a folder of them."""

import os
from functools import partial
from pathlib import Path

from ..codec import rawmeta
from ..codec.rawmeta.bitstream.guide import Guide, read_guide
from ..codec.rawmeta.bitstream.sidecar import mode_facts, reported_psnr
from ..formats.container import read_container, read_source
from ..formats.errors import TriptychError, about, warn
from ..formats.folders import files_under
from ..formats.output import check_free, write_output
from ..formats.provenance import sealed_dng
from ..formats.raws.dng import dng_bytes, is_our_dng
from ..formats.raws.reading import read_raw
from .jobs import SKIPPED, Job, Plan, Result, size_facts
from .outputs import PIPE, Output, batch_output, read_input
from .pairs import JPEG_SUFFIXES, SIDECAR_SUFFIX, Pair, find_pairs, find_sidecars
from .pictures import Call
from .trees import check_destination


def _check_owner(output: Output, guide: Guide, max_pixels: int) -> None:
    """An existing sidecar may be all that is left of another raw."""
    try:
        sidecar = read_container(output.path, "rawmeta", max_pixels)
    except TriptychError:
        raise output.refuse("it exists, is no whole sidecar", "name another sidecar, or remove it") from None
    if not guide.owns(sidecar):
        raise output.refuse("it belongs to another JPEG", "name a sidecar for this one, as the third argument")


def _render(data: bytes, jpeg: Path, max_pixels: int) -> bytes:
    if jpeg.suffix.lower() not in JPEG_SUFFIXES:
        raise TriptychError("there is no such file", "check the path, or name a .jpg to have it rendered", jpeg)
    check_free(jpeg, replace=False)
    return rawmeta.render_jpeg(data, max_pixels=max_pixels)


def encode_file(call: Call, source: Path, jpeg: Path, output: Output) -> Result:
    data, max_pixels = read_input(source), call.options["max_pixels"]
    rendered = None if os.path.lexists(jpeg) else _render(data, jpeg, max_pixels)
    # With the arguments swapped, the complaint should be about the raw.
    raw = None if output.in_batch else read_raw(data, max_pixels)
    guide = read_guide(rendered or jpeg, max_pixels)
    origin = call.origin(output, data, guide.hashes)
    finished = output.is_coded_from("rawmeta", origin)
    if not finished:
        if output.exists and output.path.is_file():
            _check_owner(output, guide, max_pixels)
        output.check_for_encoder("rawmeta", source)
        coded = rawmeta.encode(raw or data, guide, origin=origin, **call.options)
    if rendered:
        write_output(jpeg, rendered, like=source)
    if finished:
        return Result(SKIPPED)
    try:
        output.write(coded, source)
    except TriptychError:
        if rendered:
            jpeg.unlink()
        raise
    if len(coded) >= len(data):
        warn(f"the sidecar has {len(coded):,} bytes, and the raw only {len(data):,}; keep the raw")
    sidecar = read_container(coded, "rawmeta", max_pixels)
    samples = sidecar.header.width * sidecar.header.height * sidecar.header.channels
    facts = size_facts(len(data), len(coded), len(coded), samples) | mode_facts(reported_psnr(sidecar))
    return Result(facts=facts | {"jpeg": str(jpeg), "jpeg_rendered": bool(rendered)})


def lost_jpeg() -> TriptychError:
    return TriptychError("its JPEG is not beside it", "put the JPEG back, under the same stem")


def decode_file(call: Call, jpeg: Path | None, source: Path, output: Output) -> Result:
    if jpeg is None:
        raise lost_jpeg()
    coded, max_pixels = read_input(source), call.options["max_pixels"]
    sidecar = read_container(coded, "rawmeta", max_pixels)
    origin = call.origin(output, coded, decoding=True)
    if output.is_decoded_from(origin):
        return Result(SKIPPED)
    if output.path != PIPE and output.path.suffix.lower() != ".dng":
        raise TriptychError("the raw is rebuilt as a DNG", "end the name with .dng", output.path)
    if output.exists and output.path.is_file() and not is_our_dng(output.path):
        raise output.refuse("it exists, was not written by rawmeta")
    output.check_for_decoder(source, jpeg)
    with about(jpeg):
        guide = read_guide(read_source(jpeg), max_pixels)
        guide.check(sidecar)
    raw = rawmeta.decode(guide, coded, **call.options)
    data = sealed_dng(raw, origin) if output.in_batch else dng_bytes(raw)
    output.write(data, source)
    return Result(
        facts=size_facts(len(coded), len(data), len(coded), raw.samples.size) | mode_facts(reported_psnr(sidecar))
    )


def _plan(folder: Path, jobs: list[Job], pairs: list[Pair]) -> Plan:
    used = {path for pair in pairs for path in (pair.raw, pair.jpeg, pair.sidecar)}
    return Plan(jobs, len(set(files_under(folder)) - used))


def plan_encoding(call: Call, folder: Path, force: bool) -> Plan:
    jobs, pairs = [], find_pairs(folder)
    for pair in pairs:
        if pair.raw is not None:
            output = batch_output(pair.sidecar or pair.named(SIDECAR_SUFFIX), folder, force)
            work = partial(encode_file, call, pair.raw, pair.jpeg or pair.named(JPEG_SUFFIXES[0]), output)
            jobs.append(Job(pair.raw, output.path, work))
    return _plan(folder, jobs, pairs)


def plan_decoding(call: Call, folder: Path, destination: Path, force: bool) -> Plan:
    check_destination(destination)
    jobs, pairs = [], find_sidecars(folder)
    for pair in pairs:
        if pair.sidecar is not None:
            output = batch_output(destination / pair.named(".dng").relative_to(folder), folder, force)
            jobs.append(Job(pair.sidecar, output.path, partial(decode_file, call, pair.jpeg, pair.sidecar, output)))
    return _plan(folder, jobs, pairs)
