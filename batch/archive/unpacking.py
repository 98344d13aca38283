"""Unpacking one pack, and saving what is left of a damaged one. None of it replaces a camera's file."""

import dataclasses
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...base.output import PropertySource, link_output, remove_leftovers
from ...base.properties import inherit_from
from ...codec import rawmeta
from ...codec.pack.api import LOST, Pack, check_pack, decode_lossy, open_pack, read_pack_bytes, salvage
from ...codec.pack.bitstream.files import FileEntry, StoredFile
from ...formats.container import read_source
from ...formats.picture_files import RAW_SUFFIXES
from ...formats.provenance import sealed_dng
from ...formats.tiff import read_directory
from ..calls import CodecCall, hash_parts
from ..dry_run import is_dry_run, make_folder
from ..folders import JPEG_SUFFIXES, fold_name
from ..jobs import SKIPPED, Result
from ..outputs import PIPE, Output, is_folder, read_input
from ..rebuilt import is_rebuilt_dng
from .facts import pack_facts, pack_size_facts, repair_advice, repairable_damage
from .names import EARLIER_MARK, is_named_lossy, marked_name, pack_name, raw_name, stands_for_original
from .originals import is_copy_of, recorded_properties

_SALVAGED_MARK = "salvaged"
DNG_SUFFIX = ".dng"


def dng_name(raw_file_name: str) -> str:
    """Return the file name for a raw's DNG. `.dng` replaces a known raw suffix, and is appended to any other name."""
    path = Path(raw_file_name)
    stem = path.stem if path.suffix.lower() in RAW_SUFFIXES else raw_file_name
    return stem + DNG_SUFFIX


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
            lossy=Output(folder / dng_name(lossy_name), force, may_be_original=True) if lossy_name else None,
        )

    def expected_path(self, source: Path) -> Path | None:
        """Return the path that the pack at `source` will be unpacked to, judging by its name whether it is lossy."""
        output = self.lossy if is_named_lossy(source) else self.exact
        return output.path if output else None


@dataclass(frozen=True)
class UnpackFlags:
    """The flags of `rawmeta unpack` that are not the decoder's."""

    force: bool = False
    compress: bool = False
    salvage: bool = False
    #: `--all`.
    everything: bool = False
    remove_packs: bool = False


def read_pack_input(source: Path) -> bytes:
    """Read the whole of the pack at `source`, or of stdin for `-`. A sector that the disk has lost reads as zeros."""
    return read_pack_bytes(source) if source != PIPE and source.is_file() else read_input(source)


def _checked_raw_output(output: Output, source: Path) -> Output:
    """Check that the raw from the pack at `source` may be written to `output`, and return the output to write to.

    Only a DNG that rawmeta rebuilt may be replaced. If no file is there now, the result has `force` switched off, so
    that it cannot replace one that appears later. `output` is the path to write, with what decides whether a file there
    may be replaced.
    """
    if output.exists and not (output.path.is_file() and is_rebuilt_dng(read_directory(read_source(output.path)))):
        raise output.refusal("it exists and may be a camera's file")
    output.check_for_decoder(source)
    return dataclasses.replace(output, force=output.exists)


def jpeg_path(entry: FileEntry, raw: Path) -> Path:
    """Return the path for the JPEG that was packed with a raw, when that raw is unpacked to the path `raw`.

    `entry` is what the pack records of the JPEG. It goes beside the raw, under its recorded name, which was checked
    when the pack was opened, or else under the raw's stem.
    """
    return raw.with_name(entry.name or raw.stem + JPEG_SUFFIXES[0])


def _has_later_jpeg(source: Path, entry: FileEntry, copies_files: bool) -> bool:
    """Return whether the archive has another JPEG than that of `entry`, under its name, beside the pack `source`.

    That is a pack of its own or, if the batch `copies_files`, a plain file. It was archived later, so it wins. `entry`
    is the name, size and hash that the pack records of the JPEG that was packed with its raw.
    """
    if not entry.name:
        return False
    plain = source.with_name(entry.name)
    with suppress(TriptychError):
        return open_pack(plain.with_name(pack_name(plain))).raw.sha256 != entry.sha256
    return copies_files and os.path.lexists(plain) and not is_copy_of(plain, entry)


def _jpeg_output(source: Path, pack: Pack, raw_output: Output, flags: UnpackFlags) -> Output | None:
    """Return the output beside `raw_output` for the separate JPEG in `pack`, or None if there is none to write.

    Nothing is written if the raw goes to stdout, or if a file has that name already. If that file differs, as after a
    rating, a warning says so. `source` is the pack's path, and `flags` are the command's. An output is a path to write,
    with whether it may replace a file. The separate JPEG is one that was packed with the raw. Of `flags`, only `--all`
    counts, with which a plain JPEG in the archive wins the name.
    """
    if pack.jpeg is None:
        return None
    if raw_output.path == PIPE:
        warn("the JPEG in the pack is not written; name an output file to get that too")
        return None
    path = jpeg_path(pack.jpeg, raw_output.path)
    if fold_name(path.name) == fold_name(raw_output.path.name):
        raise TriptychError("the JPEG in the pack has the same name", "name another output", raw_output.path)
    if is_copy_of(path, pack.jpeg):
        return None
    if (raw_output.in_batch and _has_later_jpeg(source, pack.jpeg, flags.everything)) or os.path.lexists(path):
        warn(f"{path} differs from the JPEG in the pack, and stays; unpack this pack into another folder to get both")
        return None
    if not is_dry_run():
        remove_leftovers([path])
    return Output(path, in_batch=raw_output.in_batch)


def _properties_for(file: StoredFile, source: Path) -> PropertySource:
    """Return the properties with which to write `file`. If its pack records no mode, that of `source` is the limit.

    `file` is an unpacked file's bytes with its recorded properties. `source` is the pack's path, or `-` for stdin.
    """
    if file.mode is None and not file.attributes:
        return dataclasses.replace(inherit_from(*([] if source == PIPE else [source])), modified=file.modified)
    return recorded_properties(file)


def _unpack_raw(call: CodecCall, pack: Pack, output: Output, origin: bytes, compress: bool) -> StoredFile:
    """Return the camera's file from an exact `pack`, or a DNG from a lossy one, using the decoder options in `call`.

    With `compress`, the DNG's samples are stored as lossless JPEG. If `output` belongs to a batch, the DNG is sealed
    with the hash `origin`, so that a later run can skip it. The result holds the file's bytes, with the properties that
    the pack records. `output` is where the caller will write it.
    """
    if not pack.is_lossy:
        return pack.files(call.options.get("checkpoint"))[0]
    raw = decode_lossy(pack, **call.options)
    if output.in_batch:
        return pack.raw.with_data(sealed_dng(raw, origin, compress=compress, guide=pack.preview))
    return pack.raw.with_data(rawmeta.dng_bytes(raw, compress=compress, guide=pack.preview))


def _raw_output(pack: Pack, outputs: UnpackOutputs) -> Output:
    """Return the one of `outputs` that the raw of `pack` goes to.

    `outputs` holds two places to write: one for an exact pack's raw, and one for a lossy pack's DNG. Raise an error if
    the one that is needed is not known, or if a DNG's has another suffix.
    """
    output = outputs.lossy if pack.is_lossy else outputs.exact
    if output is None:
        raise TriptychError("its name does not end with .rwm, so the raw's name is not known", "name the output file")
    if pack.is_lossy:
        output.require_suffix((DNG_SUFFIX,), "the pack is lossy, and gives a DNG")
    return output


def _beside_later_file(output: Output, source: Path, entry: FileEntry) -> Output:
    """Return `output`, or one named as in `a.earlier.NEF` if a different plain file is copied to its path.

    `output` is where the raw of the pack at `source` would be written, and `entry` has that raw's size and hash. The
    plain file lies beside the pack. It wins the name, as it does in a mounted view.
    """
    plain = source.with_name(output.path.name)
    is_copied = plain != output.path and os.path.lexists(plain) and not stands_for_original(plain)
    if not is_copied or is_copy_of(plain, entry):
        return output
    path = output.path.with_name(marked_name(plain.name, EARLIER_MARK))
    warn(f"{plain} differs from what the pack holds, so that is unpacked as {path.name}")
    return dataclasses.replace(output, path=path)


def _write_salvaged(file: StoredFile, is_exact: bool, output: Output, source: Path) -> Path:
    """Write `file`, from the damaged pack `source`, and return its path. Unless it `is_exact`, its name says so.

    `output` is where the undamaged file would go. Nothing is replaced. `file` holds the saved bytes with their recorded
    properties, and `is_exact` says that they are the original's. Otherwise, the name is as in `a.salvaged.NEF`.
    """
    if not is_exact and output.path != PIPE:
        output = dataclasses.replace(output, path=output.path.with_name(marked_name(output.path.name, _SALVAGED_MARK)))
    output = dataclasses.replace(output, force=False, may_be_original=True)
    if not (output.is_existing_file and read_source(output.path) == file.data):
        output.check_for_decoder(source)
        output.write(file.data, _properties_for(file, source))
    return output.path


def _salvage_file(call: CodecCall, data: bytes, source: Path, outputs: UnpackOutputs) -> TriptychError:
    """Write what is left of the pack `data`, from `source`, near `outputs`. Return the error that says what is lost.

    `call` holds the decoder's options. `outputs` holds two places to write: one for an exact pack's raw, and one for a
    lossy pack's DNG.
    """
    pack = open_pack(data, max_pixels=call.max_pixels)
    output = _raw_output(pack, outputs)
    left = salvage(data, **call.options)
    written = []
    if left.raw:
        written.append(_write_salvaged(left.raw, left.raw_is_exact, output, source))
    if left.jpeg and pack.jpeg and output.path != PIPE:
        jpeg_output = dataclasses.replace(output, path=jpeg_path(pack.jpeg, output.path))
        written.append(_write_salvaged(left.jpeg, left.jpeg_is_exact, jpeg_output, source))
    saved = f"what is left is in {' and '.join(map(str, written))}" if written else "nothing could be saved"
    losses = "; ".join(left.losses) or "only a spare part is lost"
    return TriptychError(f"it is damaged beyond repair ({losses}), and {saved}", "keep the pack, and look for a backup")


def unpack_file(call: CodecCall, source: Path, outputs: UnpackOutputs, flags: UnpackFlags) -> Result:
    """Unpack the pack at `source` to one of `outputs`, and write its separate JPEG beside that, if it has one.

    `call` holds the decoder's options, and `flags` the command's others. Files that are there already with the right
    bytes are not written again. `outputs` holds two places to write: one for an exact pack's raw, and one for a lossy
    pack's DNG. The separate JPEG is one that was packed with the raw. `flags` says which of `-f`, `--all`,
    `--compress`, `--salvage` and the removal of packs were asked for.
    """
    data = read_pack_input(source)
    health = check_pack(data, max_pixels=call.max_pixels)
    if flags.salvage and health.state == LOST:
        raise _salvage_file(call, data, source, outputs)
    pack = open_pack(data, max_pixels=call.max_pixels)
    output = _raw_output(pack, outputs)
    if flags.everything and not pack.is_lossy:
        output = _beside_later_file(output, source, pack.raw)
    if flags.compress and not pack.is_lossy and not output.in_batch:
        warn("the pack is exact and gives the camera's own file, so --compress does nothing")
    damage = repairable_damage(health)
    if damage:
        warn(repair_advice(damage))

    origin = hash_parts(data, flags.compress) if pack.is_lossy else b""
    raw_is_there = output.is_finished_decoding(origin) if pack.is_lossy else is_copy_of(output.path, pack.raw)
    if raw_is_there and not (output.in_batch or output.force or flags.remove_packs):
        raise TriptychError("it exists already, with the same bytes", "name another output", output.path)
    jpeg_output = _jpeg_output(source, pack, output, flags)
    raw_output = None if raw_is_there else _checked_raw_output(output, source)

    # The JPEG is extracted first, so that nothing is written if it is damaged.
    jpeg = pack.stored_jpeg() if jpeg_output else None
    if raw_output is None and jpeg_output is None:
        return Result(SKIPPED, {"output": str(output.path)})
    written_bytes = 0
    if raw_output:
        raw = _unpack_raw(call, pack, output, origin, flags.compress)
        raw_output.write(raw.data, _properties_for(raw, source))
        written_bytes += len(raw.data)
    if jpeg_output and jpeg:
        jpeg_output.write(jpeg.data, _properties_for(jpeg, source))
        written_bytes += len(jpeg.data)
    facts = pack_size_facts(pack, source_bytes=len(data), output_bytes=written_bytes)
    facts |= pack_facts(pack, call.max_pixels)
    return Result(facts=facts | {"output": str(output.path), "not_coded": None, "no_parity": None, "damage": damage})


def unpack_hard_links(call: CodecCall, outputs: dict[Path, UnpackOutputs], flags: UnpackFlags) -> Result:
    """Unpack a pack that has several hard links once, and make the raws of its other names hard links to that one.

    `outputs` maps each hard link of the pack to where its raw is written: one place if it is exact, and one if it is
    lossy. `call` holds the decoder's options. `flags` says which of `-f`, `--all`, `--compress`, `--salvage` and the
    removal of packs were asked for.
    """
    pack = open_pack(next(iter(outputs)), max_pixels=call.max_pixels)
    raw_outputs = {name: _raw_output(pack, choices) for name, choices in outputs.items()}
    first, *others = sorted(outputs, key=lambda name: not raw_outputs[name].exists)
    result = unpack_file(call, first, outputs[first], flags)
    for name in others:
        path = raw_outputs[name].path
        if not raw_outputs[name].exists and not is_dry_run():
            make_folder(path.parent, like=name.parent)
            link_output(Path(result.facts["output"]), path)
        unpack_file(call, name, outputs[name], flags)
    return Result(result.status, {**result.facts, "hard_links": [str(name) for name in outputs]})
