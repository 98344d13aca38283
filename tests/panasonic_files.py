"""Made-up RW2 files of versions 4 to 8, by slow writers that share no code with the package.

Each function takes the sensor's samples, and gives a file and the samples as that file stores them.
"""

import struct
from functools import partial

import numpy as np
from camera_streams import as_bytes, mosaic
from raw_files import LONG, SHORT, UNDEFINED, Tiff, camera, with_type

SECTION_BYTES = 0x4000
#: Version 6 stores each sample plus this, and LibRaw takes it off again.
VERSION_6_OFFSET = 15
#: The codes that a real camera gives to the sizes of differences from 0 to 16, as dnglab's source records them.
HUFFMAN_CODES = (
    *("1111111110", "11111111110", "11111110", "111111110", "1111110", "1110", "1100", "100", "010", "00", "011"),
    *("101", "1101", "11110", "111110", "111111111110", "111111111111"),
)


def rw2_file(shape, bits, version, block, more_tags=None):
    """Return an RW2 that ends with the sensor's `block`. `more_tags` is a function of that block's offset."""
    height, width = shape
    numbers = {2: width, 3: height, 4: 0, 5: 0, 6: height, 7: width, 9: 1, 10: bits, 36: 512, 37: 256, 38: 366}
    tags = with_type(SHORT, numbers | {0x2D: version}) | {1: (UNDEFINED, b"0310")} | camera("Panasonic", "DC-S1")
    offset = 2048
    if version < 4:
        tags |= {273: (LONG, offset)}
    else:
        tags |= with_type(LONG, {273: 0xFFFFFFFF, 279: len(block) if version > 4 else 0, 0x118: offset})
    header = Tiff(magic=0x55).finish(tags | (more_tags(offset) if more_tags else {}))
    return header.ljust(offset, b"\0") + block


def in_sections(packets):
    """Pad the bytes `packets` to whole sections, not only with zeros, and swap the two parts of each section."""
    packets += b"left over".ljust(SECTION_BYTES, b"\0")[: -len(packets) % SECTION_BYTES]
    sections = (packets[start : start + SECTION_BYTES] for start in range(0, len(packets), SECTION_BYTES))
    return b"".join(section[0x2008:] + section[:0x2008] for section in sections)


def packed(samples, bits, version):
    """Make an RW2 of version 5 or 7."""
    packets = b"".join(
        sum(sample << bits * index for index, sample in enumerate(run)).to_bytes(16, "little")
        for run in samples.reshape(-1, 128 // bits).tolist()
    )
    return rw2_file(samples.shape, bits, version, in_sections(packets) if version == 5 else packets), samples


def quantised_group(values, decoded, delta_bits, version):
    """Code three `values` after the packet's `decoded` samples, with the smallest shift that reaches them all.

    Return the group's bits as a string of 0 and 1, and the values as a decoder gets them.
    """
    least_code = 1 if version <= 4 else 0
    for shift_code, shift in enumerate((0, 1, 2, 4)):
        history, codes, reaches = decoded[-2:], [], True
        for value in values:
            base = history[-2] - (1 << delta_bits - 1 << shift)
            if base < 0 or shift == 4:
                base = history[-2] % (1 << shift) if version <= 4 else 0
            wanted = (value - base + (1 << shift) // 2) >> shift
            codes.append(min(max(wanted, least_code), (1 << delta_bits) - 1))
            reaches &= codes[-1] == wanted
            history.append(base + (codes[-1] << shift))
        text = f"{shift_code:02b}" + "".join(f"{code:0{delta_bits}b}" for code in codes)
        if reaches:
            break
    return text, history[2:]


def with_deltas(samples, bits, version):
    """Make an RW2 of version 4 or 6, or with a `version` under 4 one of the earlier files that have no sections."""
    packets, stored = [], []
    # The margins keep a packet's first samples from being zero, and rounding from passing the highest value.
    for run in samples.clip(16, (1 << bits) - 17).reshape(-1, 14 if bits == 12 else 11).tolist():
        decoded = run[:2]
        text = "".join(f"{sample:0{bits}b}" for sample in decoded)
        for start in range(2, len(run), 3):
            group, values = quantised_group(run[start : start + 3], decoded, bits - 4, version)
            text += group
            decoded += values
        packets.append(as_bytes(text, "0")[::-1])
        stored.append(decoded)
    block = in_sections(b"".join(packets)) if version == 4 else b"".join(packets)
    return rw2_file(samples.shape, bits, version, block), np.array(stored, np.uint16).reshape(samples.shape)


def difference_bits(difference, dropped=0):
    """Return version 8's code and extra bits for `difference`, without the lowest `dropped`, as 0 and 1."""
    size = abs(difference).bit_length()
    extra = difference if difference > 0 else difference + (1 << size) - (not dropped)
    return HUFFMAN_CODES[size] + f"{extra:0{size}b}"[: size - dropped]


def lowest_bit_first(text):
    """Pack the string `text` of 0 and 1 into bytes that fill from their lowest bit."""
    return np.packbits(np.frombuffer(text.encode(), np.uint8) & 1, bitorder="little").tobytes()


def stripe_bits(samples, initial, overshoot):
    """Code a stripe's `samples` as 0 and 1. Differences that lead to a sample of zero go `overshoot` too far."""
    rows, text = samples.tolist(), []
    for top in range(0, len(rows), 2):
        for column in range(len(rows[0])):
            for row in (top, top + 1):
                if column >= 2:
                    prediction = rows[row][column - 2]
                else:
                    prediction = rows[row - 2][column] if top else initial[2 * row + column]
                text.append(difference_bits((rows[row][column] or -overshoot) - prediction))
    return "".join(text)


def counted(code, values, size):
    """Return a tag of `size` bytes with a count and then the `values`, each packed by the `struct` format `code`."""
    records = b"".join(struct.pack("<" + code, *np.ravel(value).tolist()) for value in values)
    return UNDEFINED, (struct.pack("<H", len(values)) + records).ljust(size, b"\0")


def version_8_file(shape, bits, initial, stripes, dropped=(0,) * 17):
    """Return an RW2 of version 8. Each of `stripes` is its left, top, width, height, and bits as 0 and 1."""
    lefts, tops, widths, heights, texts = zip(*stripes, strict=True)
    blocks = [lowest_bit_first(text) for text in texts]
    blocks = [block + bytes(32 - len(block) % 16) for block in blocks]
    starts = np.cumsum([0, *map(len, blocks[:-1])])

    def tags(offset):
        numbers = {0x3B: (1 << bits) - 1, 0x42: len(set(lefts)), 0x43: len(set(tops))}
        return with_type(SHORT, numbers | dict(enumerate(initial, 0x3C))) | {
            0x39: counted("I", [0x10000] * 6, 26),
            0x3A: counted("I", [0] * 6, 26),
            0x40: counted("HH", [(len(code), int(code, 2)) for code in HUFFMAN_CODES], 70),
            0x41: counted("H", dropped, 36),
            0x44: counted("I", offset + starts, 50),
            0x45: counted("HH", list(zip(lefts, tops, strict=True)), 50),
            # LibRaw reads up to a word beyond the last code, and fails if the stated size does not cover that.
            0x46: counted("I", [len(text) + 64 for text in texts], 50),
            0x47: counted("H", widths, 26),
            0x48: counted("H", heights, 26),
        }

    return rw2_file(shape, bits, 8, b"".join(blocks), tags)


def huffman_coded(samples, bits, across=2, down=1, overshoot=0):
    """Make an RW2 of version 8, with `across` times `down` stripes. LibRaw reads only those with one row of them."""
    initial = [100, 200, 300, 400]
    stripes = []
    for rows in np.array_split(np.arange(0, samples.shape[0], 2), down):
        for columns in np.array_split(np.arange(0, samples.shape[1], 2), across):
            stripe = samples[rows[0] : rows[-1] + 2, columns[0] : columns[-1] + 2]
            stripes.append((columns[0], rows[0], *stripe.shape[::-1], stripe_bits(stripe, initial, overshoot)))
    return version_8_file(samples.shape, bits, initial, stripes), samples


def with_extremes(bits, width):
    """Return a mosaic with differences of every size: dim below its first rows, and with dead beside hot samples."""
    samples = mosaic(bits, 64, width)
    samples[8:] >>= 3
    samples[1:8:3, 10::37] = 0
    samples[1:8:3, 12::37] = (1 << bits) - 1
    return samples


def of_scene(make, bits, width, **options):
    """Call the writer `make` on a small scene of this `width`, with these `bits` and `options`."""
    return make(with_extremes(bits, width), bits, **options)


MAKERS = {
    "rw2-early": partial(of_scene, with_deltas, 12, 98, version=3),
    "rw2-4": partial(of_scene, with_deltas, 12, 252, version=4),
    "rw2-5-12": partial(of_scene, packed, 12, 180, version=5),
    "rw2-5-14": partial(of_scene, packed, 14, 144, version=5),
    "rw2-6-12": partial(of_scene, with_deltas, 12, 98, version=6),
    "rw2-6-14": partial(of_scene, with_deltas, 14, 110, version=6),
    "rw2-7-12": partial(of_scene, packed, 12, 100, version=7),
    "rw2-7-14": partial(of_scene, packed, 14, 108, version=7),
    "rw2-8-12": partial(of_scene, huffman_coded, 12, 96, across=1),
    "rw2-8-14-overshooting": partial(of_scene, huffman_coded, 14, 100, across=3, overshoot=9),
    "rw2-8-16": partial(of_scene, huffman_coded, 16, 96),
}


def as_libraw_gives(kind, samples):
    """Return what LibRaw makes of the `samples` that a file of this `kind` stores."""
    return samples.clip(VERSION_6_OFFSET) - VERSION_6_OFFSET if kind.startswith("rw2-6") else samples
