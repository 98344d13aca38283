"""Made-up CR3 files, by a slow writer that shares nothing with the package's.

Each of `MAKERS` gives a file, and the samples that a decoder gets from it.
"""

import struct
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import raw_files
from raw_files import ASCII, jpeg_of, scene

RUN_BITS = [bits for bits in range(4) for _ in range(4)] + [4, 4, 5, 5, 6, 6, 7, 7, *range(8, 16)]
#: The quantisation parameters of the ten subbands, as the EOS M50 has them.
M50_QPS = (4, 4, 4, 4, 16, 16, 22, 26, 26, 32)
#: The base and the gain of each subband's step, for files with a QP map.
MAP_QUANTISERS = ((1, 0), (1, 0), (1, 0), (1, 0), (0, 2), (0, 2), (1, 4), (0, 8), (0, 8), (0, 16))
#: Each tile is transformed together with this much of its neighbours.
OVERLAP = 16


def zigzag(value):
    return 2 * value if value >= 0 else -2 * value - 1


def edge_prediction(left, top, corner):
    if corner >= max(left, top):
        return min(left, top)
    return max(left, top) if corner <= min(left, top) else left + top - corner


class Bits:
    """The bit stream of one band. Given a random generator `odd`, it often takes a choice that no camera would."""

    def __init__(self, odd=None):
        self.text = []
        self.odd = odd
        self.state = 0

    def chance(self, share):
        return self.odd is not None and self.odd.random() < share

    def put(self, value, count):
        self.text.append(f"{value:0{count}b}" if count else "")

    def rice(self, number, k, limit=41, width=21):
        if number >> k >= limit or (number < 1 << width and self.chance(0.02)):
            self.put(1, limit + 1 + (int(self.odd.integers(70)) if self.chance(0.3) else 0))
            self.put(number, width)
        else:
            self.put(1, (number >> k) + 1)
            self.put(number % (1 << k), k)

    def run(self, length, room):
        self.put(length > 0, 1)
        rest = length - 1
        while rest >= 1 << RUN_BITS[self.state]:
            self.put(1, 1)
            rest -= 1 << RUN_BITS[self.state]
            self.state = min(self.state + 1, 31)
        if length == room and (not rest or not self.chance(0.5)):
            self.put(1, min(rest, 1))
        elif length:
            self.put(rest, 1 + RUN_BITS[self.state])
            self.state = max(self.state - 1, 0)

    def finish(self):
        text = "".join(self.text)
        text += "".join("01"[self.chance(0.5)] for _ in range(-len(text) % 8))
        return int(text, 2).to_bytes(len(text) // 8)


def next_k(k, number):
    if number < 2**k // 2:
        return k - 1
    return k + (number >= 3 << k) + (number >= 6 << k)


def run_length(row, x, value, tolerance=0):
    return next((at for at in range(x, len(row)) if abs(row[at] - value) > tolerance), len(row)) - x


def predicted_band(bits, values, is_map=False, before_row=lambda: None):
    """Write a lossless plane, a lowest subband or a QP map to `bits`."""
    k, above, width = 0, None, values.shape[1]
    for row in values.tolist():
        before_row()
        x = 0
        while x < width:
            left = row[x - 1] if x else above[0] if above else 0
            guess = left if not (above and x) else edge_prediction(left, above[x], above[x - 1])
            if not is_map and x < width - 1 and (above[x : x + 2] == [left, left] if above else left == 0):
                length = run_length(row, x, left)
                length = int(bits.odd.integers(length + 1)) if bits.chance(0.3) else length
                bits.run(length, width - x)
                x += length
                if x == width:
                    break
                guess = above[x] if above else 0
            number = zigzag(row[x] - guess)
            bits.rice(number, k, *((23, 8) if is_map else ()))
            if above and x < width - 1:
                number = number // 2 + abs(above[x + 1] - above[x])
            k = min(next_k(k, number), 7 if is_map else 15)
            x += 1
        above = row


def detail_band(bits, values, before_row=lambda: None):
    """Write a subband of detail to `bits`."""
    width = values.shape[1]
    k, above, ks = 0, [0] * width, [0] * width
    for row in values.tolist():
        before_row()
        x = 0
        while x < width:
            after_run = x < width - 1 and above[x : x + 2] == [0, 0] and (x == 0 or row[x - 1] == 0)
            if after_run:
                length = run_length(row, x, 0)
                bits.run(length, width - x)
                ks[x : x + length] = [0] * length
                x += length
                if x == width:
                    break
            number = zigzag(row[x]) - after_run
            bits.rice(number, k)
            k = next_k(k, number)
            k = k + 1 if x < width - 1 and ks[x + 1] - k > 1 else min(k, 15)
            ks[x] = k
            x += 1
        above = row


def rounded_band(bits, values, rounded_bits):
    """Write a near-lossless plane to `bits`, and return the values that a decoder gets."""
    step, half, width = 1 << rounded_bits, 1 << (rounded_bits - 1), values.shape[1]
    k, rows = 0, []
    for row in values.tolist():
        above, out, was_steep = rows[-1] if rows else None, [], False
        while (x := len(out)) < width:
            if above:
                left, corner = (out[-1], above[x - 1]) if x else (above[0], above[0])
                guess = edge_prediction(left, above[x], corner)
                is_flat = x < width - 1 and not was_steep and abs(above[x + 1] - above[x]) <= half
                is_flat = is_flat and abs(corner - left) <= half
            else:
                left = out[-1] if x else 0
                guess = left if x < width - 1 else 0
                is_flat = x < width - 1 and abs(left) <= half
            if is_flat:
                length = run_length(row, x, left, half)
                bits.run(length, width - x)
                out += [left] * length
                x += length
                if x == width:
                    break
                guess = above[x] if above else 0
            steps = (row[x] - guess + half) // step
            out.append(guess + step * steps - (steps < 0))
            number = zigzag(steps)
            bits.rice(number, k)
            if above and x < width - 1:
                slope = above[x + 1] - above[x]
                was_steep = abs(slope) > half
                number = number // 2 + ((slope + half - 1) // step if slope > 0 else (half - slope) // step)
            k = min(next_k(k, number), 15)
        rows.append(out)
    return np.array(rows)


def lift(values):
    """Return the low and high halves of the 5/3 wavelet transform along the first axis of `values`."""
    even, odd = values[::2], values[1::2]
    high = odd - (even[: len(odd)] + even.take(np.arange(1, len(odd) + 1), 0, mode="clip")) // 2
    return even + update(high, len(even)), high


def update(high, count):
    return (high.take(np.arange(count) - 1, 0, mode="clip") + high.take(np.arange(count), 0, mode="clip") + 2) // 4


def unlift(low, high):
    even = low - update(high, len(low))
    values = np.empty((len(low) + len(high), low.shape[1]), int)
    values[::2] = even
    values[1::2] = high + (even[: len(high)] + even.take(np.arange(1, len(high) + 1), 0, mode="clip")) // 2
    return values


def analyse(plane, levels):
    """Return the subbands of `plane`: LL, and then HL, LH and HH from coarse to fine."""
    if not levels:
        return [plane]
    (ll, hl), (lh, hh) = (lift(half.T) for half in lift(plane))
    return [*analyse(ll.T, levels - 1), hl.T, lh.T, hh.T]


def synthesise(subbands):
    if len(subbands) == 1:
        return subbands[0]
    *coarser, hl, lh, hh = subbands
    return unlift(unlift(synthesise(coarser).T, hl.T).T, unlift(lh.T, hh.T).T)


def stored_range(size, before, has_after, levels, level, is_high):
    """Return which coefficients along one side a tile of `size` stores, if its transform began `before` it."""
    start = before >> level
    if not has_after:
        return slice(start - (is_high and before > 0), None)
    count = size
    for _ in range(level):
        count = count // 2 + 1
    if not is_high and level < levels:
        count += 1 - count % 2
    return slice(start - (is_high and before > 0), start + count)


def step_of(qp):
    return (np.array([40, 45, 51, 57, 64, 72])[qp % 6] << (qp // 6)) >> 6


def box(name, *parts):
    return struct.pack(">I", 8 + sum(map(len, parts))) + name + b"".join(parts)


@dataclass(frozen=True)
class Format:
    """How a raw track is coded."""

    bits: int = 14
    levels: int = 0
    version: int = 1
    #: The rows and columns of a tile, in the mosaic. The default is the whole picture.
    tile: tuple | None = None
    pattern: int = 0
    planes: int = 4
    #: 0 for a sensor's samples, or 1 for signed ones.
    encoding: int = 0
    rounded_bits: int = 0
    qps: tuple = M50_QPS
    #: Whether a change of quantiser precedes each row of a subband.
    row_qp: bool = False
    #: The seed of choices that no camera would take.
    odd_seed: int | None = None


class FrameWriter:
    """Codes `samples` in a `Format`. Afterwards it has the frame's `headers` and `data`, and the `decoded` samples."""

    def __init__(self, samples, form):
        self.form = form
        self.odd = None if form.odd_seed is None else np.random.default_rng(form.odd_seed)
        self.headers = self.data = b""
        self.has_map = form.version == 2 and form.levels > 0
        self.marker = 0xFF10 if self.has_map else 0xFF00
        side = 2 if form.planes == 4 else 1
        half = 1 << (form.bits - 1)
        values = samples.astype(int) - half
        sites = [divmod(plane ^ form.pattern, 2) for plane in range(form.planes)]
        self.planes = [values[row::side, column::side] for row, column in sites]
        decoded = np.zeros_like(values)
        self.decoded_planes = [decoded[row::side, column::side] for row, column in sites]
        self.tile_shape = form.tile or samples.shape
        rows, columns = (size // side for size in self.tile_shape)
        height, width = self.planes[0].shape
        corners = [(top, left) for top in range(0, height, rows) for left in range(0, width, columns)]
        for index, (top, left) in enumerate(corners):
            self.tile(index, (top, left), (min(rows, height - top), min(columns, width - left)))
        self.headers += bytes(-len(self.headers) % 8)
        self.decoded = (decoded.clip(-half, half - 1) + (0 if form.encoding else half)).astype(np.uint16)

    def padding(self, data):
        count = -len(data) % 8
        return bytes(count) if self.odd is None else self.odd.bytes(count)

    def tile(self, index, corner, shape):
        data, fields, qp_map = b"", struct.pack(">HH", index, 0), None
        if self.has_map:
            # Brighter places have more noise, and get larger steps.
            light = self.planes[1][corner[0] :, corner[1] :][: shape[0] : 2, : shape[1] : 8] + (1 << self.form.bits - 1)
            qp_map = (3 * np.log2(np.maximum(light << (14 - self.form.bits), 256)) - 6).astype(int)
            bits = Bits(self.odd)
            predicted_band(bits, qp_map - 4, is_map=True)
            data = bits.finish()
            fields = struct.pack(">HHIHH", index, 0x4000, len(data), -len(data) % 8, 0)
            data += self.padding(data)
        headers = b""
        for plane in range(self.form.planes):
            band_headers, bands = zip(*self.plane(plane, corner, shape, qp_map), strict=True)
            flags = plane << 28 | 1 << 27 | self.form.rounded_bits << 25
            headers += struct.pack(">HHII", self.marker + 2, 8, sum(map(len, bands)), flags) + b"".join(band_headers)
            data += b"".join(bands)
        self.headers += struct.pack(">HHI", self.marker + 1, 4 + len(fields), len(data)) + fields + headers
        self.data += data

    def plane(self, plane, corner, shape, qp_map):
        """Yield the header and the bytes of each band of one plane of a tile."""
        levels, whole = self.form.levels, self.planes[plane]
        overlap = OVERLAP if levels else 0
        before = [overlap if start else 0 for start in corner]
        has_after = [corner[axis] + shape[axis] < whole.shape[axis] for axis in range(2)]
        region = whole[tuple(slice(corner[a] - before[a], corner[a] + shape[a] + overlap) for a in range(2))]
        dequantised = []
        for index, subband in enumerate(analyse(region, levels)):
            level = levels - max(index - 1, 0) // 3
            highs = (index > 0 and index % 3 != 1, index > 0 and index % 3 != 2)
            window = tuple(stored_range(shape[a], before[a], has_after[a], levels, level, highs[a]) for a in range(2))
            steps, before_row, bits = np.ones(subband.shape, int), lambda: None, Bits(self.odd)
            if qp_map is not None:
                steps = self.map_steps(qp_map, index, level, subband.shape, before, shape, highs)
            elif levels:
                qps = np.full(len(subband), self.form.qps[index])
                if self.form.row_qp:
                    qps += np.arange(len(subband)) // 2 % 3
                    before_row = self.row_qp_writer(bits, np.diff(qps[window[0]], prepend=self.form.qps[index]))
                steps = steps * step_of(qps)[:, None]
            values = np.sign(subband) * ((3 * abs(subband) + steps) // (3 * steps))
            if self.form.rounded_bits:
                values = rounded_band(bits, values, self.form.rounded_bits)
            else:
                (detail_band if index else predicted_band)(bits, values[window], before_row=before_row)
            dequantised.append(values * steps)
            yield self.band(index, b"" if index and not values[window].any() else bits.finish())
        decoded = synthesise(dequantised)[before[0] :, before[1] :][: shape[0], : shape[1]]
        self.decoded_planes[plane][corner[0] :, corner[1] :][: shape[0], : shape[1]] = decoded

    @staticmethod
    def row_qp_writer(bits, changes):
        numbers, k = map(zigzag, changes.tolist()), 0

        def write():
            nonlocal k
            number = next(numbers)
            bits.rice(number, k, 23, 8)
            k = next_k(k, number)

        return write

    @staticmethod
    def map_steps(qp_map, index, level, size, before, shape, highs):
        """Return the steps of a subband of `size`. Coefficients outside the tile take those of the nearest inside."""
        places = []
        for axis in range(2):
            above = -(-shape[axis] // 2 ** (level - 1))
            own = above // 2 if highs[axis] else (above + 1) // 2
            places.append((np.arange(size[axis]) - (before[axis] >> level)).clip(0, own - 1))
        count = 2 ** (level - 1)
        qps = sum(qp_map.take(places[0] * count + row, 0, mode="clip") for row in range(count)) // count
        base, gain = MAP_QUANTISERS[index]
        return np.maximum(base + step_of(qps[:, places[1] >> (3 - level)]) * gain // 8, 1)

    def band(self, index, data):
        padding = self.padding(data)
        size = len(data) + len(padding)
        if self.has_map:
            base, gain = MAP_QUANTISERS[index]
            return struct.pack(">HHIHHIHH", 0xFF13, 16, size, index << 12, gain, base, len(padding), 0), data + padding
        flags = index << 28 | self.form.row_qp << 27 | self.form.qps[index] << 19 | len(padding)
        return struct.pack(">HHII", 0xFF03, 8, size, flags), data + padding

    def description(self):
        """Return the track's box `CMP1`."""
        form = self.form
        height, width = self.decoded.shape
        rows, columns = self.tile_shape
        tiling = (columns < width) << 7 | (rows < height) << 6 if form.levels else 0
        kinds = form.bits, form.planes << 4 | form.pattern, form.encoding << 4 | form.levels, tiling
        fields = struct.pack(">HHHxx4I4BI4x", 0xFF00, 48, form.version << 8, width, height, columns, rows, *kinds, 0)
        return box(b"CMP1", fields[:28], struct.pack(">I", len(self.headers)), fields[32:], b"\1\1\0\0" * 4)


def camera_records():
    """Return a TIFF file that names the camera. As in a real CR3, its directory follows the header at once."""
    entries = struct.pack("<HHHIIHHIII", 2, 271, ASCII, 6, 38, 272, ASCII, 10, 44, 0)
    return b"II*\0\x08\0\0\0" + entries + b"Canon\0Canon EOS\0"


def cr3(*tracks, preview=None):
    """Return a CR3 with a JPEG track and then raw `tracks`, each a list of `FrameWriter`s, two to a chunk."""
    contents = [(box(b"JPEG", bytes(4)), [preview or jpeg_of()])]
    contents += [(frames[0].description(), [frame.headers + frame.data for frame in frames]) for frames in tracks]
    records = box(b"CNCV", b"CanonCR3_001/00.09.00/00.00.00"), box(b"CMT1", camera_records())

    def head(offset):
        boxes = []
        for description, frames in contents:
            starts = (offset + np.cumsum([0, *map(len, frames)])).tolist()
            offset, chunks = starts[-1], starts[:-1:2]
            table = (
                box(b"stsd", struct.pack(">II", 0, 1), box(b"CRAW", bytes(82), description)),
                box(b"stsc", struct.pack(">5I", 0, 1, 1, min(len(frames), 2), 1)),
                box(b"stsz", struct.pack(f">3I{len(frames)}I", 0, 0, len(frames), *map(len, frames))),
                box(b"co64", struct.pack(f">2I{len(chunks)}Q", 0, len(chunks), *chunks)),
            )
            handler = box(b"hdlr", bytes(8), b"vide", bytes(13))
            boxes.append(box(b"trak", box(b"mdia", handler, box(b"minf", box(b"stbl", *table)))))
        canon = box(b"uuid", bytes.fromhex("85c0b687820f11e08111f4ce462b6a48"), *records)
        return box(b"ftyp", b"crx \0\0\0\1crx isom") + box(b"moov", canon, *boxes)

    return head(len(head(0)) + 8) + box(b"mdat", *(frame for _, frames in contents for frame in frames))


def mosaic(height=64, width=96, bits=14, shift=0):
    """Return a sensor's samples, with flat places that give runs, some up to the end of a row."""
    samples = raw_files.exposed(1 << (bits - 5), (1 << bits) - 1, light=scene(height, width, shift))
    samples[:2, :14] = 1 << (bits - 1)
    samples[10:22, width // 2 :] = (1 << bits) - 1
    samples[30:38, 6:40] = samples[30, 6]
    return samples


def single(form=Format(), height=64, width=96):
    frame = FrameWriter(mosaic(height, width, form.bits), form)
    return cr3([frame]), frame.decoded


def with_small_and_second(form):
    """Make a file with a small raw, the sensor's, and a second one of that size with signed, rounded values."""
    small = FrameWriter(mosaic(48, 64), replace(form, pattern=1))
    sensor = FrameWriter(mosaic(), form)
    second = FrameWriter(mosaic(shift=1), Format(encoding=1, rounded_bits=2))
    return cr3([small], [sensor], [second]), sensor.decoded


def roll():
    frames = [FrameWriter(mosaic(shift=shift), Format(levels=3)) for shift in range(3)]
    return cr3(frames), frames[0].decoded


MAKERS = {
    "cr3": single,
    "cr3-tiles": partial(single, Format(tile=(64, 50), pattern=1)),
    "cr3-12-four-tiles": partial(single, Format(bits=12, tile=(46, 52), pattern=2), 90, 102),
    "cr3-odd-choices": partial(single, Format(pattern=3, odd_seed=1)),
    "cr3-dual-pixel": partial(with_small_and_second, Format()),
    "cr3-rounded": partial(single, Format(rounded_bits=1)),
    "cr3-craw": partial(single, Format(levels=3)),
    "cr3-craw-tiles": partial(single, Format(levels=3, tile=(66, 56)), 66, 106),
    "cr3-craw-qp-map": partial(single, Format(levels=3, version=2), 70, 102),
    "cr3-craw-odd-choices": partial(single, Format(levels=3, row_qp=True, odd_seed=2)),
    "cr3-craw-dual-pixel": partial(with_small_and_second, Format(levels=3, version=2)),
    "cr3-roll": roll,
}


@cache
def made_up(kind):
    """Return the bytes of a CR3 of this `kind`, one of `MAKERS`, and the samples that it decodes to."""
    return MAKERS[kind]()
