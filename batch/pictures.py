"""slic and smoe on files: one picture, or a folder of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .. import checkpoints
from ..base.errors import about
from ..codec.common.picture_chunks import function_of
from ..codec.common.weights import find_checkpoint
from ..formats.container import ORIGIN, Container, codec_at, read_container
from ..formats.picture import Picture
from ..formats.picture_files import RawError, check_suffix, looks_like_picture, looks_like_raw, picture_bytes
from .jobs import RAW, SKIPPED, Job, Plan, Result, size_facts
from .outputs import PIPE, Output, batch_output, origin_of, read_input
from .trees import output_names, sources_under

#: Options that change where or whether the work is done, but not what is asked for.
_INCIDENTAL = ("checkpoint", "device", "max_pixels")
#: Options that release 1.0.0 lacked. They count only where they are given, so that its outputs keep their hashes.
_LATER = ("tune",)


@dataclass(frozen=True)
class Call:
    """A codec, with the keyword arguments of its encoder or decoder. It is imported only when there is work."""

    codec: str
    options: Mapping[str, Any]

    def origin(self, output: Output, *sources: bytes, decoding: bool = False, usual: Path | None = None) -> bytes:
        """The hash by which a batch knows its own output; a single file has none.

        `usual` stands in for the default checkpoint.
        """
        if not output.in_batch:
            return b""
        ignored = {*_INCIDENTAL, *(name for name in _LATER if self.options.get(name) is None)}
        settings = sorted((name, value) for name, value in self.options.items() if name not in ignored)
        weights = None if decoding else find_checkpoint(self.codec, self.options.get("checkpoint") or usual)
        return origin_of(*sources, settings, weights and (weights.hash, weights.steps))

    def has_coded(self, old: Container, output: Output, *sources: bytes) -> bool:
        """Whether `old` has this call's origin, with any default model: a new one is no reason to code again."""
        retired = (each.path for each in checkpoints.registry() if (each.codec, each.role) == (self.codec, "retired"))
        if (stored := old.optional(ORIGIN)) is None:
            return False
        return any(stored == self.origin(output, *sources, usual=usual) for usual in (None, *retired))


def encode_data(call: Call, data: bytes, source: Path, output: Output) -> Result:
    if output.is_coded_from(call.codec, lambda old: call.has_coded(old, output, data)):
        return Result(SKIPPED)
    origin = call.origin(output, data)
    output.check_for_encoder(call.codec, source)
    try:
        coded = function_of(call.codec, decoding=False)(data, origin=origin, **call.options)
    except RawError:
        if output.in_batch:
            return Result(RAW)
        raise
    output.write(coded, source)
    header = read_container(coded, call.codec, call.options["max_pixels"]).header
    return Result(facts=size_facts(len(data), len(coded), len(coded), header.width * header.height))


def decode_data(call: Call, coded: bytes, source: Path, output: Output) -> Result:
    suffix = ".png" if output.path == PIPE else output.path.suffix
    origin = call.origin(output, coded, decoding=True)
    if output.is_decoded_from(origin):
        return Result(SKIPPED)
    with about(output.path):
        check_suffix(suffix)
    # A bad source is refused before the codec, and with it torch, is loaded.
    header = read_container(coded, call.codec, call.options["max_pixels"]).header
    output.check_for_decoder(source)
    picture: Picture = function_of(call.codec, decoding=True)(coded, **call.options)
    data = picture_bytes(picture, suffix)
    if output.in_batch:
        from ..formats.provenance import sealed_png

        data = sealed_png(data, origin)
    output.write(data, source)
    return Result(facts=size_facts(len(coded), len(data), len(coded), header.width * header.height))


def encode_file(call: Call, source: Path, output: Output) -> Result:
    return encode_data(call, read_input(source), source, output)


def decode_file(call: Call, source: Path, output: Output) -> Result:
    return decode_data(call, read_input(source), source, output)


def is_coded(path: Path, codec: str) -> bool:
    """By content, or else by name, so that a damaged file is reported and not passed over."""
    return path.suffix.lower() == f".{codec}" or codec_at(path) == codec


def plan_folder(call: Call, folder: Path, destination: Path, force: bool, decoding: bool) -> Plan:
    tree = sources_under(folder, destination)
    raws = set() if decoding else set(filter(looks_like_raw, tree.files))
    wanted = partial(is_coded, codec=call.codec) if decoding else looks_like_picture
    sources = [path for path in tree.files if path not in raws and wanted(path)]
    names = output_names(sources, folder, destination, ".png" if decoding else f".{call.codec}")
    work = decode_file if decoding else encode_file
    jobs = [
        Job(path, names[path], partial(work, call, path, batch_output(names[path], tree, force))) for path in sources
    ]
    return Plan(jobs, len(tree.files) - len(jobs) - len(raws), raws=len(raws))
