"""Unpacking one pack or a folder of them, and writing out a pack's JPEG. None of it replaces a camera's file."""

import dataclasses
import os
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...base.properties import inherit_from
from ...codec import rawmeta
from ...codec.pack.api import Pack, decode_lossy, open_pack
from ...codec.pack.bitstream.files import FileEntry, StoredFile
from ...formats.container import codec_of, read_source
from ...formats.picture_files import RAW_SUFFIXES
from ...formats.provenance import sealed_dng
from ...formats.raws.camera_records import read_records
from ...formats.tiff import Tag, read_directory
from ..calls import CodecCall, hash_parts
from ..folders import fold_name
from ..jobs import SKIPPED, Job, Plan, Result
from ..jpeg_search import JPEG_SUFFIXES
from ..outputs import PIPE, Output, batch_output, is_folder, read_input
from ..rebuilt import is_rebuilt_dng
from ..trees import sources_under
from .packing import is_named_lossy, is_pack, pack_facts, pack_size_facts, raw_name

_DNG_SUFFIX = ".dng"


def _dng_name(raw_file_name: str) -> str:
    """Return the file name for a raw's DNG. `.dng` replaces a known raw suffix, and is appended to any other name."""
    path = Path(raw_file_name)
    stem = path.stem if path.suffix.lower() in RAW_SUFFIXES else raw_file_name
    return stem + _DNG_SUFFIX


@dataclass(frozen=True)
class UnpackOutputs:
    """The two outputs that a pack may be unpacked to. Only its content tells which is used.

    They are None if they should be named after the pack, and its name does not tell the raw's.
    """

    #: For the camera's file, if the pack is exact.
    exact: Output | None
    #: For the DNG, if the pack is lossy.
    lossy: Output | None

    @classmethod
    def for_single_pack(cls, source: Path, destination: Path | None, force: bool) -> "UnpackOutputs":
        """Choose the outputs for the pack at `source`, from the `destination` that the user gave and the `-f` flag.

        Without a destination, or with a folder, they are named after the pack. Stdin's default is stdout.
        """
        if source == PIPE or (destination is not None and not is_folder(destination)):
            output = Output(destination or PIPE, force)
            return cls(exact=output, lossy=output)
        folder = destination or source.parent
        exact_name = raw_name(source, lossy=False)
        lossy_name = raw_name(source, lossy=True)
        return cls(
            exact=Output(folder / exact_name, force, may_be_original=True) if exact_name else None,
            lossy=Output(folder / _dng_name(lossy_name), force, may_be_original=True) if lossy_name else None,
        )

    def expected_path(self, source: Path) -> Path | None:
        """Return the path that the pack at `source` will be unpacked to, judging by its name whether it is lossy."""
        output = self.lossy if is_named_lossy(source) else self.exact
        return output.path if output else None


def _is_copy_of(path: Path, member: FileEntry) -> bool:
    """Return whether the file at `path` has the size and hash that a pack records for `member`, one of its files."""
    return path != PIPE and path.is_file() and path.stat().st_size == member.size and member.matches(read_source(path))


def _checked_raw_output(output: Output, source: Path) -> Output:
    """Check that the raw from the pack at `source` may be written to `output`, and return the output to write to.

    Only a DNG that rawmeta rebuilt may be replaced. If no file is there now, the result has `force` switched off, so
    that it cannot replace one that appears later.
    """
    if output.exists and not (output.path.is_file() and is_rebuilt_dng(read_directory(read_source(output.path)))):
        raise output.refusal("it exists and may be a camera's file")
    output.check_for_decoder(source)
    return dataclasses.replace(output, force=output.exists)


def _jpeg_output(pack: Pack, raw_output: Output) -> Output | None:
    """Return the output beside `raw_output` for the separate JPEG in `pack`, or None if there is none to write.

    Nothing is written if an identical JPEG is there already, or if the raw goes to stdout. Any other file of that name
    is an error. The JPEG's stored name was checked for safety when the pack was read.
    """
    if pack.jpeg is None:
        return None
    if raw_output.path == PIPE:
        warn("the JPEG in the pack is not written; name an output file to get that too")
        return None
    name = pack.jpeg.name or raw_output.path.stem + JPEG_SUFFIXES[0]
    output = Output(raw_output.path.with_name(name), in_batch=raw_output.in_batch)
    if fold_name(output.path.name) == fold_name(raw_output.path.name):
        raise TriptychError("the JPEG in the pack has the same name", "name another output", raw_output.path)
    if _is_copy_of(output.path, pack.jpeg):
        return None
    if os.path.lexists(output.path):
        raise output.refusal("it exists and is not the JPEG in the pack", "unpack into another folder, or move it")
    return output


def _unpack_raw(call: CodecCall, pack: Pack, output: Output, origin: bytes, compress: bool) -> StoredFile:
    """Return the camera's file from an exact `pack`, or a DNG from a lossy one, using the decoder options in `call`.

    With `compress`, the DNG's samples are stored as lossless JPEG. If `output` belongs to a batch, the DNG is sealed
    with the hash `origin`, so that a later run can skip it.
    """
    if pack.sidecar is None:
        return rawmeta.unpack_files(pack, **call.options)[0]
    raw = decode_lossy(pack, **call.options)
    data = sealed_dng(raw, origin, compress=compress) if output.in_batch else rawmeta.dng_bytes(raw, compress=compress)
    return StoredFile(data, pack.raw.modified)


def unpack_file(call: CodecCall, source: Path, outputs: UnpackOutputs, compress: bool) -> Result:
    """Unpack the pack at `source` to one of `outputs`, and write its separate JPEG beside that, if it has one.

    `call` holds the decoder's options. With `compress`, a lossy pack's DNG uses lossless JPEG. Files that are there
    already with the right bytes are not written again.
    """
    data = read_input(source)
    pack = open_pack(data, max_pixels=call.max_pixels)
    lossy = pack.sidecar is not None
    output = outputs.lossy if lossy else outputs.exact
    if output is None:
        raise TriptychError("its name does not end with .rwm, so the raw's name is not known", "name the output file")
    if lossy:
        output.require_suffix((_DNG_SUFFIX,), "the pack is lossy, and gives a DNG")
    elif compress and not output.in_batch:
        warn("the pack is exact and gives the camera's own file, so --compress does nothing")

    origin = hash_parts(data, compress) if lossy else b""
    raw_is_there = output.is_finished_decoding(origin) if lossy else _is_copy_of(output.path, pack.raw)
    if raw_is_there and not (output.in_batch or output.force):
        raise TriptychError("it exists already, with the same bytes", "name another output", output.path)
    jpeg_output = _jpeg_output(pack, output)
    raw_output = None if raw_is_there else _checked_raw_output(output, source)

    # The JPEG is extracted first, so that nothing is written if it is damaged.
    jpeg = pack.stored_jpeg()
    if raw_output is None and jpeg_output is None:
        return Result(SKIPPED, {"output": str(output.path)})
    written_bytes = 0
    if raw_output:
        raw = _unpack_raw(call, pack, output, origin, compress)
        raw_output.write(raw.data, dataclasses.replace(inherit_from(source), modified=raw.modified))
        written_bytes += len(raw.data)
    if jpeg_output and jpeg:
        jpeg_output.write(jpeg.data, dataclasses.replace(inherit_from(source), modified=jpeg.modified))
        written_bytes += len(jpeg.data)
    facts = pack_size_facts(pack, len(data), source_bytes=len(data), output_bytes=written_bytes)
    return Result(facts=facts | pack_facts(pack, call.max_pixels) | {"output": str(output.path), "not_coded": None})


def _default_output_key(pack: Path) -> tuple[Path, str]:
    """Return a key that is equal for two packs whose default outputs would have one path, in any letter case."""
    output_path = UnpackOutputs.for_single_pack(pack, pack.parent, force=False).expected_path(pack) or pack
    return pack.parent, fold_name(output_path.name)


def plan_unpacking(call: CodecCall, folder: Path, destination: Path, force: bool, compress: bool) -> Plan:
    """Plan a job for each pack under `folder`, to unpack it at the same place under `destination`.

    `call` holds the decoder's options, `force` is the `-f` flag, and `compress` is for the DNGs of lossy packs. Where
    two outputs would have one name, such a DNG keeps the raw's suffix too, as in `a.NEF.dng`.
    """
    tree = sources_under(folder, destination)
    packs = [path for path in tree.files if is_pack(path)]
    name_counts = Counter(map(_default_output_key, packs))
    jobs = []
    for pack in packs:
        exact_name = raw_name(pack, lossy=False)
        lossy_name = raw_name(pack, lossy=True)
        if lossy_name:
            clashes = name_counts[_default_output_key(pack)] > 1
            lossy_name = lossy_name + _DNG_SUFFIX if clashes else _dng_name(lossy_name)
        output_folder = destination / pack.parent.relative_to(folder)
        outputs = UnpackOutputs(
            exact=batch_output(output_folder / exact_name, tree, force) if exact_name else None,
            lossy=batch_output(output_folder / lossy_name, tree, force) if lossy_name else None,
        )
        jobs.append(Job(pack, outputs.expected_path(pack), partial(unpack_file, call, pack, outputs, compress)))
    return Plan(jobs, ignored_count=len(tree.files) - len(packs))


def write_preview(source: Path, output: Output, max_pixels: int) -> Result:
    """Write the JPEG that the pack at `source` holds to `output`. A pack of more than `max_pixels` pixels is refused.

    A different file at `output` is never replaced if it names a camera, or is one of Triptych's coded files.
    """
    output.require_suffix(JPEG_SUFFIXES, "the preview is a JPEG")
    data = read_input(source)
    preview = rawmeta.preview(data, max_pixels=max_pixels)
    existing = read_source(output.path) if output.is_existing_file else b""
    if existing != preview and (codec_of(existing) or read_records(existing).main.text(Tag.MAKE)):
        raise output.refusal("it exists and may be a camera's file or a sidecar's JPEG")
    output.check_for_decoder(source)
    output.write(preview, source)
    return Result(facts={"source_bytes": len(data), "output_bytes": len(preview), "bpp": None})
