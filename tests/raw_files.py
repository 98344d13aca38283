"""Made-up raw files in the cameras' own forms, by a TIFF writer that shares nothing with the package's."""

import io
import struct
from functools import cache

import numpy as np
from PIL import Image
from skimage import data

# TIFF's types of values.
BYTE = 1
ASCII = 2
SHORT = 3
LONG = 4
RATIONAL = 5
UNDEFINED = 7
SSHORT = 8
SRATIONAL = 10
FLOAT = 11
DOUBLE = 12
UTF8 = 129
#: The `struct` code of each numeric type.
CODES = {BYTE: "B", SHORT: "H", LONG: "I", RATIONAL: "I", SSHORT: "h", SRATIONAL: "i", FLOAT: "f", DOUBLE: "d"}
# The tags SubIFDs, ExifIFD and MakerNote.
SUB = 330
EXIF = 34665
NOTE = 37500
# The values of PhotometricInterpretation for a mosaic and for a linear raw.
CFA = 32803
LINEAR = 34892
RGGB = np.array([[0, 1], [1, 2]])
X_TRANS = np.array([[int(site) for site in row] for row in "110112 112110 201021 112110 110112 021201".split()])  # noqa: SIM905
NEUTRAL = np.array([0.5, 1, 0.7])
MATRIX = [0.7, -0.2, -0.1, -0.5, 1.3, 0.2, -0.1, 0.2, 0.7]


def value_bytes(kind, values, order):
    """Return the bytes of a tag's `values` (text, bytes or numbers) as the TIFF type `kind`, in byte `order`."""
    if isinstance(values, str):
        return values.encode() + b"\0"
    if isinstance(values, bytes):
        return values
    values = np.ravel(values).tolist()
    if kind in (RATIONAL, SRATIONAL):
        values = [part for value in values for part in (round(1000 * value), 1000)]
    return struct.pack(f"{order}{len(values)}{CODES[kind]}", *values)


def with_type(kind, values_by_tag):
    """Turn `{tag: values}` into a directory whose tags all have the TIFF type `kind`."""
    return {tag: (kind, values) for tag, values in values_by_tag.items()}


class Tiff:
    """A directory is `{tag: (type, values)}`. Values may be a function of their offset, and a tag may hold a list of
    directories."""

    def __init__(self, order="<", magic=42):
        self.order = order
        self.file = bytearray((b"II" if order == "<" else b"MM") + struct.pack(order + "HI", magic, 0))

    def add(self, block):
        """Append the bytes `block` to the file at an even offset, and return that offset."""
        self.file += bytes(len(self.file) % 2) + block
        return len(self.file) - len(block)

    def directory(self, tags):
        """Append a directory of `tags`, after its values and sub-directories, and return its offset."""
        entries = []
        for tag, entry in sorted(tags.items()):
            kind, values = (LONG, [self.directory(child) for child in entry]) if isinstance(entry, list) else entry
            block = value_bytes(kind, values(self.add(b"")) if callable(values) else values, self.order)
            size = struct.calcsize(CODES.get(kind, "B")) * (2 if kind in (RATIONAL, SRATIONAL) else 1)
            place = block.ljust(4, b"\0") if len(block) <= 4 else struct.pack(self.order + "I", self.add(block))
            entries.append(struct.pack(self.order + "HHI", tag, kind, len(block) // size) + place)
        return self.add(struct.pack(self.order + "H", len(entries)) + b"".join(entries) + bytes(4))

    def finish(self, tags):
        """Append the main directory of `tags`, and return the whole file."""
        self.file[4:8] = struct.pack(self.order + "I", self.directory(tags))
        return bytes(self.file)

    def picture(self, samples, photometric, bits=16, block=None):
        """Append `samples` as one strip, or the coded `block` in their place, and return the strip's tags."""
        samples = np.atleast_3d(samples)
        block = block or samples.astype(f"{self.order}u{1 if bits == 8 else 2}").tobytes()
        height, width, channels = samples.shape
        sizes = {254: 0, 256: width, 257: height, 273: self.add(block), 278: height, 279: len(block)}
        kinds = {258: [bits] * channels, 259: 1, 262: photometric, 277: channels}
        return with_type(LONG, sizes) | with_type(SHORT, kinds)

    def thumbnail(self):
        """Append a small black preview, and return its tags."""
        return self.picture(np.zeros((16, 16, 3)), 2, 8) | {254: (LONG, 1)}


def tags_in(data, offset=None, order=None):
    """Parse the directory at `offset` of the TIFF `data`, by default the first, as `{tag: (type, stored bytes)}`."""
    order = order or ("<" if data[:2] == b"II" else ">")
    offset = offset or struct.unpack_from(order + "I", data, 4)[0]
    tags = {}
    for index in range(struct.unpack_from(order + "H", data, offset)[0]):
        entry = offset + 2 + 12 * index
        tag, kind, count, place = struct.unpack_from(order + "HHII", data, entry)
        size = count * struct.calcsize(CODES.get(kind, "B")) * (2 if kind in (RATIONAL, SRATIONAL) else 1)
        tags[tag] = kind, data[place : place + size] if size > 4 else data[entry + 8 : entry + 8 + size]
    return tags


class Dng:
    """Reads back the DNGs that rawmeta writes."""

    def __init__(self, data):
        self.data = data
        self.tags = tags_in(data)
        self.order = "<" if data[:2] == b"II" else ">"

    def __getitem__(self, tag):
        kind, block = self.tags[tag]
        values = np.frombuffer(block, self.order + CODES.get(kind, "B"))
        return (values[::2] / values[1::2] if kind in (RATIONAL, SRATIONAL) else values).tolist()

    def child(self, tag):
        return tags_in(self.data, self[tag][0])

    @property
    def samples(self):
        shape = self[257][0], self[256][0], self[277][0]
        return np.frombuffer(self.data, self.order + "u2", np.prod(shape), self[273][0]).reshape(shape)


@cache
def scene(height=64, width=96, shift=0):
    """Return a photograph as linear RGB from 0 to 1. `shift` moves the view down by that many source pixels."""
    pixels = Image.fromarray(data.astronaut()[shift : shift + 256, 64:448]).resize((width, height))
    return (np.asarray(pixels) / 255) ** 2.2


def jpeg_of(light=None, exif=None, **options):
    """Encode linear RGB `light` as a camera's JPEG, with `exif` as its main directory and Pillow's `options`."""
    stream = io.BytesIO()
    light = scene() if light is None else light
    block = b"Exif\0\0" + Tiff().finish(exif) if exif else b""
    picture = Image.fromarray(np.rint(255 * light.clip(0, 1) ** (1 / 2.2)).astype(np.uint8))
    picture.save(stream, "JPEG", **{"quality": 90, "exif": block} | options)
    return stream.getvalue()[:2] + stream.getvalue()[20:]  # Cameras write no JFIF segment.


def tiled(cell, shape):
    """Repeat `cell` to fill the height and width of `shape`."""
    return np.asarray(cell)[np.ix_(np.arange(shape[0]) % len(cell), np.arange(shape[1]) % len(cell[0]))]


def exposed(black, white, pattern=RGGB, light=None, neutral=NEUTRAL):
    """Return a sensor's slightly noisy samples of the linear RGB `light`. With no `pattern`, a pixel has three."""
    light = (scene() if light is None else light) * neutral
    if pattern is not None:
        light = np.take_along_axis(light, tiled(pattern, light.shape)[..., None], 2)[..., 0]
    noise = np.random.default_rng(0).normal(0, 2, light.shape)
    return np.rint(black + light * (np.asarray(white) - black) + noise).clip(0, white).astype(np.uint16)


def camera(make, model):
    """Return the tags that name a camera, with an upright orientation."""
    return {271: (ASCII, make), 272: (ASCII, model), 274: (SHORT, 1)}


def mosaic_tags(pattern=RGGB):
    return {33421: (SHORT, pattern.shape), 33422: (BYTE, pattern)}


def opcodes(*entries):
    """Return the type and bytes of a DNG opcode list. Each entry is an opcode's ID and its parameters."""
    parts = [struct.pack(">I4BII", kind, 1, 3, 0, 0, 0, len(block)) + block for kind, block in entries]
    return UNDEFINED, struct.pack(">I", len(parts)) + b"".join(parts)


def gain_map(height, width):
    """Return the ID and parameters of a GainMap opcode of 2 x 2 points, over a picture of this size."""
    return 9, struct.pack(">10I4dI4f", 0, 0, height, width, 0, 1, 1, 1, 2, 2, 1, 1, 0, 0, 1, 1, 1.2, 1.1, 1.3)


def polynomial(height, width, plane, *factors):
    """Return the ID and parameters of a MapPolynomial opcode for all of one `plane`. The constant factor is first."""
    return 8, struct.pack(f">9I{len(factors)}d", 0, 0, height, width, plane, 1, 1, 1, len(factors) - 1, *factors)


def gain_table(order):
    """Return the type and bytes of a small ProfileGainTableMap, in byte `order`."""
    return UNDEFINED, struct.pack(order + "2I4dI13f", 1, 1, 1, 1, 0, 0, 8, *[0.2] * 5, *[1.5] * 8)


def dng(samples=None, sensor=None, main=None, order="<", pattern=RGGB, store=None, others=lambda file: []):
    """Make a DNG with a thumbnail in its main directory, and the sensor's directory under that.

    `sensor` and `main` are tags to add to those directories; one set to None is left out. `store` and `others` take the
    `Tiff`: the first stores the samples and returns their tags, and the second returns further sub-directories.
    """
    file = Tiff(order)
    samples = exposed(256, 4095, pattern) if samples is None else samples
    sensor_tags = store(file) if store else file.picture(samples, LINEAR if pattern is None else CFA)
    if pattern is not None:
        sensor_tags |= mosaic_tags(pattern) | {50714: (SHORT, 256), 50717: (LONG, 4095)}
    first = file.thumbnail() | camera("Acme", "One") | {50706: (BYTE, [1, 4, 0, 0]), 50707: (BYTE, [1, 3, 0, 0])}
    first |= {50708: (ASCII, "Acme One"), 50721: (SRATIONAL, MATRIX), 50728: (RATIONAL, NEUTRAL), 50778: (SHORT, 21)}
    sensor_tags = {tag: entry for tag, entry in (sensor_tags | (sensor or {})).items() if entry}
    first = {tag: entry for tag, entry in (first | (main or {})).items() if entry}
    return file.finish(first | {SUB: [sensor_tags, *others(file)]})


def lossy_dng():
    """Make a DNG whose samples are an 8-bit JPEG, with opcodes that square them back to linear light."""
    stored = io.BytesIO()
    Image.fromarray(np.rint(255 * (scene() * NEUTRAL) ** 0.5).astype(np.uint8)).save(stored, "JPEG", quality=95)
    curves = opcodes(*(polynomial(64, 96, plane, 0, 0, 1) for plane in range(3)))

    def store(file):
        return file.picture(scene(), LINEAR, 8, stored.getvalue()) | {259: (SHORT, 34892)}

    return dng(sensor={51009: curves}, main={50707: (BYTE, [1, 4, 0, 0])}, pattern=None, store=store)


def lossless_jpeg(differences, bits, height, width, samplings):
    """Write prediction `differences` as a lossless JPEG, in which every category of difference has a 5-bit code.

    `samplings` has the byte of sampling factors for each component.
    """
    text = ""
    for value in np.ravel(differences).tolist():
        size = abs(value).bit_length()
        text += f"{size:05b}" + (f"{value if value > 0 else value + (1 << size) - 1:0{size}b}" if size else "")
    text += "1" * (-len(text) % 8)
    components = range(1, len(samplings) + 1)
    segments = {
        0xC4: bytes([0, 0, 0, 0, 0, 17, *[0] * 11, *range(17)]),
        0xC3: struct.pack(">BHHB", bits, height, width, len(samplings))
        + b"".join(bytes([number, samplings[number - 1], 0]) for number in components),
        0xDA: bytes([len(samplings), *(part for number in components for part in (number, 0)), 1, 0, 0]),
    }
    head = b"".join(struct.pack(">BBH", 255, marker, len(body) + 2) + body for marker, body in segments.items())
    return b"\xff\xd8" + head + int(text, 2).to_bytes(len(text) // 8).replace(b"\xff", b"\xff\0") + b"\xff\xd9"


def predicted(samples, bits):
    """(height, width, components) as a lossless JPEG, each sample less its left neighbour."""
    differences = np.diff(samples.astype(int), axis=1, prepend=0)
    differences[:, 0] = np.diff(samples[:, 0].astype(int), axis=0, prepend=1 << (bits - 1))
    return lossless_jpeg(differences, bits, *samples.shape[:2], [0x11] * samples.shape[2])


def plain_note(tags, order="<"):
    """A maker note that is a bare directory, whose offsets count from the start of the file."""

    def at(offset):
        file = Tiff(order)
        file.file = bytearray(offset + 2 + 12 * len(tags) + 4)
        start = file.directory(tags)
        return bytes(file.file[start:] + file.file[offset + len(file.file) - start : start])

    return UNDEFINED, at


def canon_note(white):
    """Return the tags of a Canon maker note that states this `white` level."""
    colour = np.zeros(1592, int)
    colour[0] = 13  # The version.
    colour[0x3F:0x43] = [2048, 1024, 1024, 1463]  # The white balance.
    colour[0x30A:0x310] = [*[2048] * 4, white - 900, white]  # The black and white levels.
    return {0x4001: (SHORT, colour)}


def cr2(white=12800, clip=13105):
    """Make a Canon CR2 that states the level `white`, and whose overexposed samples stop at `clip`."""
    file = Tiff()
    samples = exposed(2048, clip, light=3 * scene())
    block = predicted(samples.reshape(64, 48, 2), 14)
    sensor = {259: (SHORT, 6), 273: (LONG, file.add(block)), 279: (LONG, len(block))}
    exif = {34855: (SHORT, 160), NOTE: plain_note(canon_note(white))}
    return file.finish(camera("Canon", "Canon EOS 5D Mark IV") | {SUB: [sensor], EXIF: [exif]})


def nef(model="NIKON Z 6", samples=None, sensor=None, main=None, note=None, exif=None, order="<"):
    """Make a Nikon NEF. `sensor`, `main`, `note` and `exif` are tags to add to those directories."""
    file = Tiff(order)
    inner = {12: (RATIONAL, [2, 1 / 0.7, 1, 1]), 0x3D: (SHORT, [1008] * 4)} | (note or {})
    shot = {34855: (SHORT, 160), NOTE: (UNDEFINED, b"Nikon\0\2\x10\0\0" + Tiff(order).finish(inner))} | (exif or {})
    samples = exposed(1008, 16383) if samples is None else samples
    sensor_tags = file.picture(samples, CFA, 14) | mosaic_tags() | (sensor or {})
    return file.finish(
        file.thumbnail() | camera("NIKON CORPORATION", model) | {SUB: [sensor_tags], EXIF: [shot]} | (main or {})
    )


SONY_LENS = {0x7032: (SSHORT, [16, *range(0, 1600, 100)]), 0x7035: (SSHORT, [32, *range(32)])}
SONY_LENS |= {0x7037: (SSHORT, [16, *range(0, -160, -10)])}
SONY_SECRET = bytes(range(64))


def arw(small=False):
    """Make a Sony ARW. A `small` one is a flat grey, balanced and subsampled, as Sony's lossless M and S are."""
    file = Tiff()
    if small:
        differences = np.zeros((32, 24, 6), int)
        differences[0, 0, 0] = -11_000
        tile = lossless_jpeg(differences, 15, 64, 48, [0x22, 0x11, 0x11])
        sensor = file.picture(scene(), 6, 15, tile) | {259: (SHORT, 6), 530: (SHORT, [2, 2]), 0x7000: (SHORT, 4)}
        sensor |= {322: (LONG, 48), 323: (LONG, 64), 324: (LONG, [sensor[273][1], file.add(tile)])}
        sensor |= {325: (LONG, [len(tile)] * 2)}
        del sensor[278], sensor[279]
    else:
        sensor = file.picture(exposed(512, 16383), CFA, 14) | mosaic_tags() | SONY_LENS | {0x7310: (SHORT, [512] * 4)}
    start = file.add(b"")
    private = file.directory({0x7200: (LONG, start + 42), 0x7201: (LONG, 64), 0x7221: (LONG, 1)})
    file.add(SONY_SECRET)
    main = camera("SONY", "ILCE-7M4") | {254: (LONG, 1), 50740: (BYTE, struct.pack("<I", private))}
    return file.finish(main | {SUB: [sensor | {0x7313: (SSHORT, [2048, 1024, 1024, 1463])}]})


XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><xmp:Rating>4</xmp:Rating></x:xmpmeta>'
FUJIFILM_LENS = {
    tag: (SRATIONAL, np.linspace(tag % 7, 9, count)) for tag, count in ((0xF00B, 19), (0xF00F, 29), (0xF010, 19))
}
FUJIFILM_NOTE = b"FUJIFILM\x0c\0\0\0" + struct.pack("<HHHI4sI", 1, 0, UNDEFINED, 4, b"0130", 0)


def raf(top=6, left=6, light=None, black=None):
    """Make a Fujifilm X-Trans RAF of the linear RGB `light`, with these margins and a `black` level for each site."""
    light = scene(96, 132) if light is None else light
    samples = exposed(1024, 16383, X_TRANS, light)
    block = Tiff()
    height, width = samples.shape
    sizes = {0xF001: width, 0xF002: height, 0xF003: 14, 0xF007: block.add(samples.astype("<u2").tobytes())}
    sizes |= {0xF008: samples.nbytes, 0xF00A: [1024] * 36 if black is None else black, 0xF00E: [700, 1400, 1000]}
    start = block.directory(with_type(LONG, sizes) | FUJIFILM_LENS)
    sensor = block.finish({0xF000: (LONG, start)}).replace(
        struct.pack("<HH", 0xF000, LONG), struct.pack("<HH", 0xF000, 13)
    )
    spans = {
        0x100: (height, width),
        0x110: (top, left),
        0x111: (height - 2 * top, width - 2 * left),
        0x121: (height, width),
    }
    records = {tag: struct.pack(">HH", *pair) for tag, pair in spans.items()}
    records |= {0x130: bytes([12] * 4), 0x131: bytes(X_TRANS.ravel()[::-1].tolist())}
    table = struct.pack(">I", len(records)) + b"".join(
        struct.pack(">HH", tag, len(body)) + body for tag, body in records.items()
    )
    preview = jpeg_of(exif=camera("FUJIFILM", "X-T3") | {EXIF: [{NOTE: (UNDEFINED, FUJIFILM_NOTE)}]}, xmp=XMP)
    places = 148 + np.cumsum([0, len(preview), len(table)])
    parts = struct.pack(">6I", places[0], len(preview), places[1], len(table), places[2], len(sensor))
    header = (b"FUJIFILMCCD-RAW 0201FF159505X-T3".ljust(60, b"\0") + b"0100").ljust(84, b"\0") + parts
    return header.ljust(148, b"\0") + preview + table + sensor


PANASONIC_LENS = bytes(range(1, 33))
PANASONIC_NOTE = b"Panasonic\0\0\0" + struct.pack("<HHHI4sI", 1, 1, SHORT, 1, b"\7", 0)
#: The rows and the columns of the dead pixels in `rw2`.
DEAD = ([10, 31, 40], [20, 33, 71])


def rw2(coding=None):
    """Make a Panasonic RW2 with a few dead pixels. `coding` is the value of its RawFormat tag, if it has one."""
    file = Tiff(magic=0x55)
    samples = exposed(15, 4095).clip(1)
    samples[DEAD] = 0
    numbers = {2: 96, 3: 64, 4: 0, 5: 0, 6: 64, 7: 96, 9: 1, 10: 12, 36: 512, 37: 256, 38: 366, 0x11A: 1}
    tags = with_type(SHORT, numbers | ({0x2D: coding} if coding else {}))
    block = (samples << 4).astype("<u2").tobytes()
    tags |= {1: (UNDEFINED, b"0310"), 273: (LONG, file.add(block)), 279: (LONG, len(block))}
    preview = jpeg_of(exif=camera("Panasonic", "DMC-GH4") | {EXIF: [{NOTE: (UNDEFINED, PANASONIC_NOTE)}]})
    tags |= {0x2E: (UNDEFINED, preview), 0x119: (UNDEFINED, PANASONIC_LENS), 700: (BYTE, XMP)}
    return file.finish(tags | camera("Panasonic", "DMC-GH4"))


def cr3_records(samples, lens):
    """The boxes of a CR3, around bytes that stand for its samples and for its track of lens data."""

    def box(name, *parts):
        return struct.pack(">I", 8 + sum(map(len, parts))) + name + b"".join(parts)

    note = Tiff()
    note.add(plain_note(canon_note(14000))[1](8))
    note.file[4:8] = struct.pack("<I", 8)
    blocks = [Tiff().finish(camera("Canon", "Canon EOS R6m2")), Tiff().finish({34855: (SHORT, 400)}), bytes(note.file)]
    canon_box = box(
        b"uuid", bytes.fromhex("85c0b687820f11e08111f4ce462b6a48"), *map(box, (b"CMT1", b"CMT2", b"CMT3"), blocks)
    )

    def head(offset):
        sizes = struct.pack(">4I", 0, 0, 1, len(lens))
        places = struct.pack(">IIQ", 0, 1, offset)
        table = box(b"stbl", box(b"stsd", bytes(8), box(b"CTMD")), box(b"stsz", sizes), box(b"co64", places))
        movie = box(b"moov", canon_box, box(b"trak", box(b"mdia", box(b"minf", table))))
        return (
            box(b"ftyp", b"crx \0\0\0\1") + movie + box(b"uuid", bytes.fromhex("be7acfcb97a942e89c71999491e3afac"), XMP)
        )

    return head(len(head(0)) + 8 + len(samples)) + box(b"mdat", samples, lens)
