"""Unpacking one pack or a folder of them, and writing out a pack's JPEG. None of it replaces a camera's file."""

import dataclasses
import os
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...codec import rawmeta
from ...codec.pack.api import decode_lossy
from ...codec.pack.bitstream.contents import Member, Pack, StoredFile
from ...formats.container import codec_of, read_source
from ...formats.picture_files import RAW_SUFFIXES
from ...formats.provenance import sealed_dng
from ...formats.raws.camera_records import read_records
from ...formats.tiff import Tag, read_directory
from ..folders import folded
from ..jobs import SKIPPED, Job, Plan, Result
from ..jpeg_search import JPEG_SUFFIXES
from ..outputs import PIPE, Output, batch_output, origin_of, read_input
from ..pictures import Call
from ..rebuilt import stands_for_another
from ..trees import sources_under
from .packing import LOSSY_MARK, is_pack, pack_facts, rate_facts, raw_name

_DNG = ".dng"


def dng_name(raw: str) -> str:
    return (Path(raw).stem if Path(raw).suffix.lower() in RAW_SUFFIXES else raw) + _DNG


@dataclass(frozen=True)
class Destination:
    """Only a pack's content says which of the two it is unpacked to. None if that has no name."""

    exact: Output | None
    lossy: Output | None

    @classmethod
    def single(cls, source: Path, destination: Path | None, force: bool) -> "Destination":
        if source == PIPE or (destination is not None and (destination == PIPE or not destination.is_dir())):
            return cls(*[Output(destination or PIPE, force)] * 2)
        exact, lossy = raw_name(source, False), raw_name(source, True)
        folder = destination or source.parent
        return cls(
            *(
                Output(folder / name, force, named=False) if name else None
                for name in (exact, lossy and dng_name(lossy))
            )
        )

    def likely(self, source: Path) -> Path | None:
        """Going by the pack's name."""
        output = self.lossy if source.stem.lower().endswith(LOSSY_MARK) else self.exact
        return output.path if output else None


def _holds(path: Path, member: Member) -> bool:
    return path != PIPE and path.is_file() and path.stat().st_size == member.size and member.is_of(read_source(path))


def _checked(output: Output, source: Path) -> Output:
    """The output, able to replace only what is there now, and only a DNG that rawmeta rebuilt."""
    if output.exists and not (output.path.is_file() and stands_for_another(read_directory(read_source(output.path)))):
        raise output.refuse("it exists, may be a camera's file")
    output.check_for_decoder(source)
    return dataclasses.replace(output, force=output.exists)


def _jpeg_output(pack: Pack, raw: Output) -> Output | None:
    """Where the separate JPEG goes, unless it is there already. Its name was checked as the pack was read."""
    if pack.jpeg is None:
        return None
    if raw.path == PIPE:
        warn("its JPEG is left out; name an output file to get that too")
        return None
    output = Output(raw.path.with_name(pack.jpeg.name or raw.path.stem + JPEG_SUFFIXES[0]), in_batch=raw.in_batch)
    if folded(output.path.name) == folded(raw.path.name):
        raise TriptychError("its JPEG has that very name", "name another output", raw.path)
    if _holds(output.path, pack.jpeg):
        return None
    if os.path.lexists(output.path):
        raise output.refuse("it exists, is not the JPEG in the pack", "unpack into another folder, or move it")
    return output


def _rebuilt_dng(call: Call, pack: Pack, output: Output, origin: bytes, compress: bool) -> StoredFile:
    raw = decode_lossy(pack, **call.options)
    data = sealed_dng(raw, origin, compress=compress) if output.in_batch else rawmeta.dng_bytes(raw, compress=compress)
    return StoredFile(data, pack.raw.modified)


def unpack_file(call: Call, source: Path, destination: Destination, compress: bool) -> Result:
    data, max_pixels = read_input(source), call.options["max_pixels"]
    pack = Pack.read(data, max_pixels)
    lossy = pack.sidecar is not None
    if (output := destination.lossy if lossy else destination.exact) is None:
        raise TriptychError("its name does not end with .rwm, so the raw's is not known", "name the output file")
    if lossy and output.path != PIPE and output.path.suffix.lower() != _DNG:
        raise TriptychError("the pack is lossy, and gives a DNG", "end the name with .dng", output.path)
    if compress and not lossy and not output.in_batch:
        warn("the pack is exact and gives the camera's own file, so --compress does nothing")

    origin = origin_of(data, compress) if lossy else b""
    is_there = output.is_decoded_from(origin) if lossy else _holds(output.path, pack.raw)
    if is_there and not (output.in_batch or output.force):
        raise TriptychError("it exists already, with the same bytes", "name another output", output.path)
    jpeg_output, raw_output = _jpeg_output(pack, output), None if is_there else _checked(output, source)

    raw, jpeg, written = None, pack.stored_jpeg(), 0
    if raw_output:
        raw = (
            _rebuilt_dng(call, pack, output, origin, compress)
            if lossy
            else rawmeta.unpack_files(pack, **call.options)[0]
        )
    for own, file in ((raw_output, raw), (jpeg_output, jpeg)):
        if own and file:
            own.write(file.data, file.modified)
            written += len(file.data)
    if not (raw_output or jpeg_output):
        return Result(SKIPPED, {"output": str(output.path)})
    facts = rate_facts(pack, len(data), len(data), written) | pack_facts(pack, max_pixels)
    return Result(facts=facts | {"output": str(output.path), "not_coded": None})


def plan_unpacking(call: Call, folder: Path, destination: Path, force: bool, compress: bool) -> Plan:
    """A lossy pack's DNG keeps the raw's suffix in its name, where another output would have the same."""
    tree = sources_under(folder, destination)
    packs = [path for path in tree.files if is_pack(path)]

    def taken(path: Path) -> tuple[Path, str]:
        name = (Destination.single(path, path.parent, force).likely(path) or path).name
        return path.parent, folded(name)

    counts, jobs = Counter(map(taken, packs)), []
    for path in packs:
        exact, lossy = raw_name(path, False), raw_name(path, True)
        names = exact, lossy and (lossy + _DNG if counts[taken(path)] > 1 else dng_name(lossy))
        place = destination / path.parent.relative_to(folder)
        own = Destination(*(batch_output(place / name, tree, force) if name else None for name in names))
        jobs.append(Job(path, own.likely(path), partial(unpack_file, call, path, own, compress)))
    return Plan(jobs, len(tree.files) - len(packs))


def write_preview(source: Path, output: Output, max_pixels: int) -> Result:
    if output.path != PIPE and output.path.suffix.lower() not in JPEG_SUFFIXES:
        raise TriptychError("the preview is a JPEG", "end the name with .jpg", output.path)
    data = read_input(source)
    preview = rawmeta.preview(data, max_pixels=max_pixels)
    old = read_source(output.path) if output.exists and output.path.is_file() else b""
    if old != preview and (codec_of(old) or read_records(old).main.text(Tag.MAKE)):
        raise output.refuse("it exists, may be a camera's file or a sidecar's JPEG")
    output.check_for_decoder(source)
    output.write(preview, source)
    return Result(facts={"source_bytes": len(data), "output_bytes": len(preview), "bpp": None})
