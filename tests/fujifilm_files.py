"""Made-up compressed RAFs, by a slow writer that shares nothing with the package.

Each function of `MAKERS` gives a file, and the samples that it decodes to.
"""

import struct
from functools import partial

import numpy as np
from raw_files import EXIF, LONG, RGGB, SHORT, X_TRANS, camera, exposed, jpeg_of, scene

BLOCK = 768
#: The X-Trans column's position in its line, within each six columns and four positions.
X_TRANS_POSITIONS = (0, 1, 1, 2, 3, 3)


class BlockWriter:
    """Encodes one block, a sample at a time, as a camera would.

    With a random generator `whims`, it writes about the share `whim_rate` of its codes otherwise: as needless escapes,
    with extra zeros, or with any suffix. `decoded` always has what a reader gets.
    """

    def __init__(self, samples, bits, x_trans, whims=None, whim_rate=0.01):
        self.wanted = samples.tolist()
        self.decoded = np.zeros(samples.shape, np.uint16)
        self.bits = bits
        self.top = (1 << bits) - 1
        self.x_trans = x_trans
        self.whims = whims
        self.whim_rate = whim_rate
        self.width = 512 if x_trans else 384
        self.lines = {colour: [[0] * (self.width + 2)] * 2 for colour in range(3)}
        self.main = {}
        self.flat = {}
        self.q_base = None
        self.text = []

    def places(self, colour, row):
        """Return the mosaic's (row, column) by position, for the line of `colour` that is coded with `row`."""
        rows = [row] if colour == 1 else [row // 2 * 2, row // 2 * 2 + 1]
        pattern = (X_TRANS if self.x_trans else np.tile(RGGB, (3, 3))).tolist()
        return {
            x // 6 * 4 + X_TRANS_POSITIONS[x % 6] if self.x_trans else x // 2: (y, x)
            for y in rows
            for x in range(BLOCK)
            if pattern[y % 6][x % 6] == colour
        }

    def put(self, value, guess, slopes, key):
        """Write the code that takes `guess` near to `value`, and return the sample that results."""
        q, weight, table = self.q_base, 9, self.main
        for level in range(min(self.q_base, 3)):
            if abs(slopes[0]) + abs(slopes[1]) <= 5 + level:
                q, weight, table, key = level, 3, self.flat, (level, key)
                break
        first, second = (
            ((abs(d) > q) + (abs(d) >= 3 * q + 0x12) + (abs(d) >= 5 * q + 0x43) + (abs(d) >= 7 * q + 0x114))
            * (-1 if d < 0 else 1)
            for d in slopes
        )
        gradient = weight * first + second
        sign = -1 if gradient < 0 else 1
        step = 2 * q + 1
        total = (self.top + 2 * q) // step + 1
        raw_bits = len(f"{total - 1:b}")
        limit = 4 * self.bits - raw_bits - 1
        state = table.setdefault((key, abs(gradient)), [max(2, (total + 32) // 64), 1])
        k = 0
        while k < 15 and state[1] << k < state[0]:
            k += 1

        error = (sign * (value - guess) + q) // step % total
        code = 2 * error if error < (total + 1) // 2 else 2 * (total - error) - 1
        zeros = min(code >> k, limit)
        if self.whims and self.whims.random() < self.whim_rate:
            code = max(code, 1) if self.whims.random() < 0.7 else int(self.whims.integers(1 << raw_bits)) + 1
            zeros = limit + int(self.whims.choice([0, 0, 1, 70]))
        low = (1 << k) + code % (1 << k) if zeros < limit else (1 << raw_bits) + code - 1
        self.text.append("0" * zeros + f"{low:b}")

        error = -1 - code // 2 if code % 2 else code // 2
        state[0] += abs(error)
        if state[1] == 64:
            state[:] = state[0] // 2, 32
        state[1] += 1
        result = guess + sign * error * step
        result += total * step * ((result < -q) - (result > self.top + q))
        return min(max(result, 0), self.top)

    def visit(self, colour, position, place, row):
        """Code or interpolate `position` of the newest line of `colour`. `place` is in the mosaic, or None."""
        older, above, line = self.lines[colour][-3:]
        a, g = line[position], line[position + 2]
        c, b, d = above[position : position + 3]
        f = older[position + 1]
        if position % 2:
            guess = (a + g + 2 * b) // 4 if b > max(c, d) or b < min(c, d) else (a + g) // 2
            slopes = b - c, c - a
        else:
            if abs(c - b) > abs(f - b) and abs(c - b) > abs(d - b):
                guess = (f + d + 2 * b) // 4
            elif abs(d - b) > abs(c - b) and abs(d - b) > abs(f - b):
                guess = (f + c + 2 * b) // 4
            else:
                guess = (d + c + 2 * b) // 4
            slopes = b - f, c - b
        if place:
            guess = self.put(self.wanted[place[0]][place[1]], guess, slopes, (row % 3, position % 2))
            self.decoded[place] = guess
        line[position + 1] = guess

    def write(self, q_bases):
        """Return the block's bytes, with one of `q_bases` for every six rows."""
        for row in range(len(self.wanted)):
            if q_bases[row // 6] != self.q_base:
                self.q_base, self.main = q_bases[row // 6], {}
            places = {colour: self.places(colour, row) for colour in ((1, 2) if row % 2 else (0, 1))}
            for colour in places:
                above = self.lines[colour][-1]
                self.lines[colour] = [*self.lines[colour][-2:], [above[1], *[0] * self.width, above[-2]]]
            for even in range(0, self.width + 8, 2):
                for position in ([even] if even < self.width else []) + ([even - 7] if even >= 8 else []):
                    for colour, of_line in places.items():
                        self.visit(colour, position, of_line.get(position), row)
        text = "".join(self.text)
        spare = -len(text) % 8
        text += "".join(map(str, self.whims.integers(2, size=spare))) if self.whims else "0" * spare
        return int(text, 2).to_bytes(len(text) // 8)


def padded(data):
    return data + bytes(-len(data) % 16)


def compressed(samples, bits, x_trans, q_bases=None, whims=None, edge="constant"):
    """Return `samples` as a compressed picture, and what it decodes to. With `q_bases`, one a band, it is lossy.

    Each further block has those `q_bases` rotated by one. `edge` is numpy's way to fill the last block.
    """
    height, width = samples.shape
    whole = np.pad(samples, ((0, 0), (0, -width % BLOCK)), edge)
    writers = [BlockWriter(each, bits, x_trans, whims) for each in np.hsplit(whole, whole.shape[1] // BLOCK)]
    tables = [np.roll(q_bases or [0] * (height // 6), index).tolist() for index in range(len(writers))]
    blocks = [padded(writer.write(table)) for writer, table in zip(writers, tables, strict=True)]
    sizes = height, whole.shape[1], width, BLOCK, len(blocks), height // 6
    header = struct.pack(">H3B4HBH", 0x4953, not q_bases, 16 * x_trans, bits, *sizes)
    lengths = padded(b"".join(len(block).to_bytes(4) for block in blocks))
    bases = b"".join(padded(bytes(table)) for table in tables) if q_bases else b""
    return header + lengths + bases + b"".join(blocks), np.hstack([writer.decoded for writer in writers])[:, :width]


def raf_of(picture, shape, bits, x_trans):
    """Return a RAF around the compressed `picture` of `shape` (height, width)."""
    model = "X-T3" if x_trans else "GFX 50S"
    tags = {0xF001: shape[1], 0xF002: shape[0], 0xF003: bits, 0xF007: 256, 0xF008: len(picture)}
    sensor = b"II*\0" + struct.pack("<IHHHIII", 8, 1, 0xF000, 13, 1, 26, 0) + struct.pack("<H", len(tags))
    sensor += b"".join(struct.pack("<HHII", tag, LONG, 1, value) for tag, value in tags.items())
    sensor = sensor.ljust(256, b"\0") + picture
    size = struct.pack(">HH", *shape)
    records = {0x100: size, 0x110: bytes(4), 0x111: size, 0x121: size, 0x130: bytes([12] * 4)}
    if x_trans:
        records[0x131] = bytes(X_TRANS.ravel()[::-1].tolist())
    table = len(records).to_bytes(4)
    table += b"".join(struct.pack(">HH", tag, len(body)) + body for tag, body in records.items())
    preview = jpeg_of(scene(16, 24), exif=camera("FUJIFILM", model) | {EXIF: [{34855: (SHORT, 160)}]})
    places = 148 + np.cumsum([0, len(preview), len(table)])
    parts = struct.pack(">6I", places[0], len(preview), places[1], len(table), places[2], len(sensor))
    header = ((b"FUJIFILMCCD-RAW 0201FF159505" + model.encode()).ljust(60, b"\0") + b"0100").ljust(84, b"\0") + parts
    return header.ljust(148, b"\0") + preview + table + sensor


def mosaic(bits, x_trans, height=24, width=BLOCK):
    """Return a scene with a burnt-out patch and a dead one, whose edges need escapes and errors that wrap around.

    Its other samples are multiples of 8, so that even a few rows repay their coding.
    """
    light = scene(512, width)[200 : 200 + height]
    samples = exposed(1 << (bits - 5), (1 << bits) - 1, X_TRANS if x_trans else RGGB, light) // 8 * 8
    samples[2:, 100:160] = (1 << bits) - 1
    samples[4:, 160:200] = 0
    return samples


def raf(bits=14, x_trans=True, width=BLOCK, q_bases=None, whims=None, edge="constant"):
    """Make a compressed RAF of 24 rows, or of six for each of `q_bases`. `whims` seeds odd choices."""
    height = 6 * len(q_bases) if q_bases else 24
    whims = None if whims is None else np.random.default_rng(whims)
    picture, samples = compressed(mosaic(bits, x_trans, height, width), bits, x_trans, q_bases, whims, edge)
    return raf_of(picture, samples.shape, bits, x_trans), samples


MAKERS = {
    "raf-x-trans-14": partial(raf, width=BLOCK + 240),
    "raf-x-trans-12": partial(raf, 12),
    "raf-bayer-16": partial(raf, 16, False),
    "raf-x-trans-lossy": partial(raf, q_bases=[9, 9, 2, 30, 30, 12]),
    "raf-bayer-lossy": partial(raf, 16, False, q_bases=[40, 1, 120, 120]),
}
