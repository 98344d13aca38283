"""`make fuzz`: mutated files must give a result or a `TriptychError`, quickly and in little memory.

Containers are mutated chunk by chunk and get a right CRC again, so that the parsers behind it are reached.
For half of them, the checksums of the entropy-coded streams are ignored too. Anyone can write a stream of wild symbols
with a right checksum, so the code that turns symbols into pixels must bear them.
"""

import contextlib
import dataclasses
import io
import resource
import sys
import time
import traceback
import warnings
import zlib
from collections import Counter
from contextlib import nullcontext, suppress
from functools import partial
from unittest import mock

import click
import fuzz_streams
import imagecodecs
import numpy as np
import raw_files
from camera_streams import ALL_KINDS, made_up
from make_first_release import FOLDER as FIRST_RELEASE
from make_golden import GOLDEN, with_every_wide_field
from pack_tools import parts_of, sensor_chunks, with_part, with_table_chunk
from PIL import Image
from samples import first_checkpoint, pan, photo, saved, shot, y4m_bytes

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.batch.info import describe
from triptych.codec import rawmeta, slic, smoe
from triptych.codec.entropy import Decoder
from triptych.codec.pack.api import open_pack
from triptych.codec.pack.bitstream.lzma_runs import decompress_runs
from triptych.codec.pack.bitstream.opening import is_v1
from triptych.codec.pack.bitstream.parts import SAMPLES, SIDECAR, TRANSCODED
from triptych.codec.pack.bitstream.sensor_part import sensor_payload
from triptych.codec.pack.encoder.compress_lzma import compress_runs
from triptych.codec.rawmeta.bitstream.guide import read_guide
from triptych.formats import exif, y4m
from triptych.formats.container import PACK, Chunk, read_segment, read_start, segment_bytes
from triptych.formats.fields import FieldReader, varint
from triptych.formats.picture import Metadata, Picture
from triptych.formats.picture_files import picture_bytes, read_picture
from triptych.formats.raws.camera_records import read_records
from triptych.formats.raws.reading import read_source_raw
from triptych.formats.tiff import write_tiff

MAX_PIXELS, MAX_SECONDS, MAX_BYTES = 4_000_000, 10, 2 << 30
CONTAINERS = {"slic": "slic", "smoe": "smoe", "rawmeta": "rawmeta", "packs": PACK}
TARGETS = (*CONTAINERS, "packing", "y4m", "tiff", "pictures", "raws", "streams")
VIDEO = y4m.VideoFormat.of(35, 18)


def pick(rng, items):
    return items[rng.integers(len(items))]


def mutate_bytes(data, rng):
    data = bytearray(data)
    for _ in range(pick(rng, [1, 1, 2, 5])):
        at = int(rng.integers(pick(rng, [len(data), min(len(data), 24)]) + 1))
        new = pick(
            rng,
            [rng.bytes(1), rng.bytes(1), b"\0", b"\1", b"\x7f", b"\xff" * 3, b"\xff\xff\xff\x7f", b"", rng.bytes(9)],
        )
        data[at : at + pick(rng, [len(new), len(new), len(new), 0, 1, len(data)])] = new
    return bytes(data)


def mutate_payload(payload, rng):
    """Inside the deflate stream, if it is one."""
    try:
        return zlib.compress(mutate_bytes(zlib.decompress(payload), rng))
    except zlib.error:
        return mutate_bytes(payload, rng)


def mutate_pack_chunk(chunk, rng):
    """Mutate a pack's chunk: inside the general compression, for the non-sensor bytes and for a picture's layout."""
    reader = FieldReader(chunk.payload)
    if chunk.kind not in "KP" or rng.random() < 0.2:
        return mutate_bytes(chunk.payload, rng)
    sizes = varint(*(reader.varint(1 << 32) for _ in range(3))) if chunk.kind == "P" else b""
    return sizes + compress_runs(mutate_bytes(decompress_runs(reader.rest(), 1 << 30), rng))


def mutate_part(data, rng):
    """Mutate the table or one payload of a pack of version 2, and make its checksums right again."""
    pack = rawmeta.open_pack(data)
    if rng.random() < 0.3:
        return with_table_chunk(data, pick(rng, "FJIIIIVEs"), lambda payload: mutate_bytes(payload, rng))
    sensors = parts_of(data, SAMPLES, TRANSCODED)
    part = pick(rng, [*pack.table.parts, *sensors, *sensors])
    if part.method == SIDECAR:
        return with_part(data, part, mutate_container(pack.payload(part), "rawmeta", rng))
    if not part.is_sensor:
        return with_part(data, part, mutate_bytes(pack.payload(part), rng))
    chunks = [chunk for chunk in sensor_chunks(data, part).chunks if chunk.kind != "X"]
    at = rng.integers(len(chunks))
    changed = Chunk(chunks[at].kind, mutate_pack_chunk(chunks[at], rng))
    renamed = Chunk(pick(rng, "ACGHKMQRTW"), chunks[at].payload)
    chunks[at : at + 1] = pick(rng, [[changed]] * 12 + [[], [chunks[at]] * 2, [renamed]])
    return with_part(data, part, sensor_payload(chunks))


def mutate_container(data, codec, rng):
    if codec == PACK and not is_v1(data):
        return mutate_part(data, rng)
    stream = io.BytesIO(data)
    start = read_start(reader := FieldReader(stream), codec)
    header, segments = start.header, [list(start.chunks)]
    while stream.tell() < len(data):
        segments.append(read_segment(reader))
    chunks, kind = pick(rng, segments), rng.random()
    at = rng.integers(len(chunks))
    if kind < 0.08:
        sizes = {
            name: int(np.exp(rng.uniform(0, 8.5))) for name in pick(rng, [["width"], ["height"], ["width", "height"]])
        }
        header = dataclasses.replace(header, **sizes)
    elif kind < 0.12:
        header = dataclasses.replace(header, channels=pick(rng, [1, 2, 3, 4, 16]), bits=pick(rng, [1, 8, 12, 16]))
    elif kind < 0.2:
        chunks[at : at + 1] = pick(
            rng, [[], [chunks[at]] * 2, [Chunk(pick(rng, "ACFGHJLMPRTVWXYZo"), chunks[at].payload)]]
        )
    elif codec == PACK:
        chunks[at] = Chunk(chunks[at].kind, mutate_pack_chunk(chunks[at], rng))
    else:
        chunks[at] = Chunk(chunks[at].kind, mutate_payload(chunks[at].payload, rng))
    return segment_bytes(segments[0], header.to_bytes()) + b"".join(map(segment_bytes, segments[1:]))


def pictures():
    tags, pixels = Image.Exif(), photo(20, 36)
    tags.update({274: 6, 271: "Maker"})
    metadata = Metadata(6, b"profile", ((b"gAMA", bytes(4)),), tags.tobytes()[6:], b"<xmp/>", ((b"tEXt", b"a\0b"),))
    return [Picture(pixels), Picture(pixels[..., 0] * np.uint16(257)), Picture(pixels, pixels[..., 1], metadata)]


def read_smoe(data):
    if "frames" in describe(data, "smoe", MAX_PIXELS):
        return list(smoe.StreamDecoder(data, max_pixels=MAX_PIXELS))
    return picture_bytes(smoe.decode(data, max_pixels=MAX_PIXELS))


def read_y4m(data):
    stream = io.BytesIO(data)
    return list(y4m.read_frames(stream, y4m.read_format(stream, MAX_PIXELS)))


def read_tags(data):
    main = read_records(data).main
    return write_tiff(main.descriptive_part()), exif.with_orientation(data, 3)


def mutate_records(data, rng):
    """Outside the samples, which are most of a made-up raw and lie in its middle."""
    size = min(len(data) // 2, pick(rng, [300, 1000, 5000]))
    start = pick(rng, [0, len(data) - size])
    place = start + int(rng.integers(size))
    return data[:place] + pick(rng, [rng.bytes(1), b"\0", b"\1", b"\xff", b"\x0b"]) + data[place + 1 :]


def read_raw(data):
    original = read_source_raw(data, MAX_PIXELS)
    return original.differences(original.raw)


def made_up_raws():
    levels = {50712: (raw_files.SHORT, range(0, 4096, 16)), 50829: (raw_files.LONG, [1, 3, 63, 95])}
    first_list = {51008: raw_files.opcodes((4, bytes(8)))}
    packed = raw_files.predicted(raw_files.exposed(256, 4095)[..., None], 12)

    def store(file):
        return file.picture(np.zeros((64, 96)), raw_files.CFA, 12, packed) | {259: (raw_files.SHORT, 7)}

    dngs = [raw_files.dng(sensor=levels, order=">"), raw_files.dng(sensor=levels | first_list, store=store)]
    cameras = [raw_files.cr2(), raw_files.nef(), raw_files.arw(), raw_files.arw(True), raw_files.raf(), raw_files.rw2()]
    return [*dngs, raw_files.lossy_dng(), *cameras]


def jpegs():
    """Return JPEGs that are large enough to be transcoded."""
    forms = {}, {"progressive": True}, {"restart_marker_blocks": 2}
    return [saved(photo(64, 96), "JPEG", quality=95, **form) for form in forms]


def pack_and_unpack(data):
    """No file may be refused, grow by over 1 kB, or meet a fault of ours on the way."""
    try:
        packed = rawmeta.pack(data, effort=1, max_pixels=MAX_PIXELS)
    except TriptychError as error:
        raise AssertionError("refused") from error
    assert len(packed) <= len(data) + 1000
    assert "failed" not in open_pack(packed, max_pixels=MAX_PIXELS).note
    # Packs are made on the best kernel path, and unpacked on the plainest compiled one.
    with kernels.using("baseline") if "baseline" in kernels.available() else nullcontext():
        assert rawmeta.unpack(packed) == data


def read_pack(data):
    """Read a pack in every way. Raise `TriptychError` if it does not unpack, or any byte of it is wrong."""
    with suppress(TriptychError):
        rawmeta.salvage(data, max_pixels=MAX_PIXELS)
    with suppress(TriptychError):
        pack = rawmeta.open_pack(data, max_pixels=MAX_PIXELS)
        _ = pack.shot, pack.preview, pack.read(0, 0, 100)
    describe(data, "rawmeta", MAX_PIXELS)
    rawmeta.unpack(data, max_pixels=MAX_PIXELS)
    if rawmeta.check_pack(data, max_pixels=MAX_PIXELS).state != "intact":
        raise TriptychError("it needs repair")


def seeds_and_reader(target):
    if target == "raws":
        return made_up_raws(), read_raw
    if target == "packing":
        others = [raw_files.raf(), raw_files.rw2(), raw_files.lossy_dng(), raw_files.arw(small=True)]
        return [made_up(kind)[0] for kind in ALL_KINDS] + jpegs() + others, pack_and_unpack
    if target == "packs":
        kinds = ("dng-14-x-trans", "nef-ten-in-sixteen", "dng-jpeg-tiles", "dng-jpeg-restarts", "dng-jpeg-linear")
        kinds += ("cr2", "arw-lossless", "nef-14-split", "crw-low-bits", "arw2")
        seeds = [rawmeta.pack(made_up(kind)[0], effort=1) for kind in kinds]
        jpeg = rawmeta.StoredFile(raw_files.jpeg_of(), 1, "a.jpg")
        seeds += [rawmeta.pack(b"other" * 99, jpeg=jpeg), rawmeta.pack(made_up("pef")[0], jpeg=jpeg, quality=75)]
        seeds += [rawmeta.pack(made_up("nef-thumbnail")[0], effort=1, parity=5), rawmeta.pack(jpeg, parity=5)]
        seeds += [path.read_bytes() for path in sorted(GOLDEN.glob("*/*.rwm"))]
        seeds += [(GOLDEN / f"{name}-2.rwm").read_bytes() for name in ("cr2", "arw2", "with-jpeg", "lossy")]
        return seeds, read_pack
    if target == "slic":
        variants = {}, {"tune": "psnr", "quality": 100}, {"checkpoint": first_checkpoint("slic")}
        seeds = [slic.compress(each, lossless=False, **options) for each in pictures() for options in variants]
        seeds += [slic.compress(each, tune="texture", lossless=False) for each in pictures()]
        seeds += [path.read_bytes() for path in sorted(GOLDEN.glob("slic-3/*.slic"))]
        return seeds, lambda data: picture_bytes(slic.decompress(data, max_pixels=MAX_PIXELS))
    if target == "smoe":
        stills = [smoe.encode(each, quality=70, profile=name) for each in pictures() for name in ("paper", "adaptive")]
        return [*stills, *(path.read_bytes() for path in sorted(GOLDEN.glob("stream-*.smoe")))], read_smoe
    if target == "streams":
        return fuzz_streams.seeds(), fuzz_streams.read
    if target == "rawmeta":
        raw, guide = shot(24, 32)[0], read_guide(shot(24, 32)[1])
        sparse = dataclasses.replace(raw, samples=raw.samples // 64 * 64)
        seeds = [rawmeta.encode(raw, guide, quality=quality) for quality in (0, 30, 75)] + [
            rawmeta.encode(sparse, guide, lossless=True)
        ]
        scene = read_guide(raw_files.jpeg_of())
        seeds += [rawmeta.encode(raw_files.rw2(), scene, effort=1)]
        old = FIRST_RELEASE / "library" / "lossless"
        seeds += [(old / f"{name}.meta.bin").read_bytes() for name in ("white", "table", "curve", "x-trans")]
        wide = with_every_wide_field({"lossless": True}, None, (48, 64))
        guides = [guide, read_guide(wide[".guide"]), scene]

        def rebuild(data):
            own = next((each for each in guides if each.hashes in data), scene)
            return describe(data, "rawmeta"), rawmeta.dng_bytes(rawmeta.decode(own, data, max_pixels=MAX_PIXELS))

        return [*seeds, *[wide[""]] * 2], rebuild
    if target == "y4m":
        return [y4m_bytes(VIDEO, pan(VIDEO, 2))], read_y4m
    if target == "tiff":
        tags = write_tiff(rawmeta.read_raw(rawmeta.dng_bytes(shot()[0])).tags)
        return [tags, pictures()[2].metadata.exif, raw_files.cr3_records(b"samples", b"lens")], read_tags
    seeds = [picture_bytes(pictures()[2], suffix) for suffix in (".png", ".tif")]
    seeds += [saved(photo(20, 36), kind) for kind in ("JPEG", "PPM", "GIF", "BMP", "WEBP")]
    described = {"comment": b"words", "dpi": (300, 200), "exif": pictures()[2].metadata.exif}
    seeds += [saved(photo(20, 36), "JPEG", **described), saved(photo(20, 36), "TIFF", big_tiff=True, dpi=(9, 9))]
    seeds += [imagecodecs.jpegxl_encode(photo(20, 36), usecontainer=True)]
    return seeds, lambda data: [picture_bytes(read_picture(data, MAX_PIXELS), each) for each in (".tif", ".jpg")]


def ignoring_stream_checksums():
    return mock.patch.object(Decoder, "finish", lambda decoder: None)


def fuzz(target, count, seed=0):
    """The faults by kind, and the seconds that the slowest file took."""
    (seeds, read), faults, slowest = seeds_and_reader(target), Counter(), 0.0
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        original, ours = pick(rng, seeds), target in CONTAINERS
        mended = ours and index % 10 > 0
        mutate = mutate_records if index % {"raws": 4, "packing": 2}.get(target, 1) else mutate_bytes
        if target == "streams":
            mutate = partial(fuzz_streams.mutate, mutate_bytes=mutate_bytes)
        data = mutate_container(original, CONTAINERS[target], rng) if mended else mutate(original, rng)
        checksums = ignoring_stream_checksums() if mended and index % 2 else contextlib.nullcontext()
        began = time.perf_counter()
        try:
            with checksums, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", RuntimeWarning)
                read(data)
            if ours and not mended and data != original:
                faults["a file with a bad CRC was accepted"] += 1
        except TriptychError:
            pass
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A panic in constriction is no `Exception`.
            place = traceback.extract_tb(error.__traceback__)[-1]
            faults[f"{type(error).__name__} at {place.filename}:{place.lineno}"] += 1
        slowest = max(slowest, time.perf_counter() - began)
    return faults, slowest


@click.command()
@click.argument("targets", nargs=-1, type=click.Choice(TARGETS))
@click.option("--count", default=10_000, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--no-limits", is_flag=True, help="Report time and memory, but fail only on a fault.")
def main(targets, count, seed, no_limits):
    warnings.simplefilter("ignore")
    failed = False
    for target in targets or TARGETS:
        own = count // 5 if target == "packing" else count  # Each of those is packed, and unpacked twice.
        faults, slowest = fuzz(target, own, seed)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(
            f"{target}: {own} files, {faults.total()} faults, slowest {slowest:.2f} s, peak {peak >> 20} MiB",
            flush=True,
        )
        for fault, times in faults.most_common():
            print(f"  {times} x {fault}")
        failed |= bool(faults) or (not no_limits and (slowest > MAX_SECONDS or peak > MAX_BYTES))
    sys.exit(failed)


if __name__ == "__main__":
    main()
