"""The measurements of `rawmeta eval`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..batch.pairs import find_pairs
from ..codec import rawmeta
from ..codec.common.rate_control import Target, fit_size
from ..codec.common.weights import find_checkpoint
from ..codec.rawmeta.bitstream.guide import JPEG_QUALITY, read_guide
from ..codec.rawmeta.encoder.search import residual_search_range
from ..codec.rawmeta.encoder.sidecar_encoder import SidecarEncoder
from ..formats.picture import psnr
from . import raw_peers
from .curves import BPP, CodecUnderTest, Report, evenly_spaced, load_files, measure
from .metrics import ssim
from .raw_peers import Shot, square_root
from .tables import Table

DEFAULT_RATES = (0.01, 0.1, 0.4, 1.0)
#: JPEG XL's settings. Lower is better.
_FINEST_DISTANCE = 0.2
_DISTANCES = (_FINEST_DISTANCE, 0.5, 1.2, 3.0)


@dataclass(frozen=True)
class _SidecarCodec:
    """rawmeta's sidecars, in each of the ways that they are measured."""

    effort: int
    #: The keywords that `encode` and `decode` share: `checkpoint`, `device` and `max_pixels`.
    options: Mapping[str, Any]

    def round_trip(self, shot: Shot, **target: Any) -> tuple[int, np.ndarray]:
        """Encode a sidecar with `target`, such as `bpp=0.1`, and return its size in bytes and the decoded samples.

        `shot` holds the raw to encode, and its guide.
        """
        data = rawmeta.encode(shot.raw, shot.guide, effort=self.effort, **target, **self.options)
        return len(data), rawmeta.decode(shot.guide, data, **self.options).samples

    def at_half_of_jpegxl(self, shot: Shot, distance: float) -> tuple[int, np.ndarray]:
        """Encode a sidecar in half the bytes that JPEG XL takes at `distance`. Return its size and decoded samples.

        `shot` holds the raw and its guide. `distance` is JPEG XL's measure of quality, for which lower is better.
        """
        jpegxl_bytes, _ = raw_peers.jpegxl(shot, distance)
        jpegxl_bpp = 8 * jpegxl_bytes / shot.raw.samples.size
        return self.round_trip(shot, bpp=jpegxl_bpp / 2)

    def without_latent(self, shot: Shot, bpp: float) -> tuple[int, np.ndarray]:
        """Encode a sidecar of at most `bpp` with the residual layer alone. Return its size and the decoded samples.

        `shot` holds the raw to encode, and its guide.
        """
        checkpoint = find_checkpoint("rawmeta", self.options["checkpoint"])
        encoder = SidecarEncoder(shot.raw, shot.guide, checkpoint, self.options["device"], [])
        # A first guess at the quantiser's step, as a multiple of the typical residual.
        step_ratio = 2 / math.sqrt(bpp)
        search_range = residual_search_range(encoder, encoder.quality_at_ratio(step_ratio))
        budget_bytes = Target(bpp=bpp).budget(shot.raw.samples.size)
        encode = partial(encoder.encode_with_residual, effort=self.effort)
        data = fit_size(encode, lambda candidate: candidate.size, budget_bytes, search_range).to_bytes()
        return len(data), rawmeta.decode(shot.guide, data, **self.options).samples


def _score(shot: Shot, coded_bytes: int, samples: np.ndarray) -> dict[str, float]:
    """Return the bits per sample of a raw that was coded in `coded_bytes`, and the metrics of its decoded `samples`.

    `sqrt_psnr` is the PSNR of the samples' square roots, which gives the shadows more weight. `shot` holds the original
    raw, against which the samples are measured.
    """
    raw = shot.raw
    original = raw.samples.astype(np.float32) - raw.black_level
    decoded = samples.astype(np.float32) - raw.black_level
    return {
        BPP: 8 * coded_bytes / samples.size,
        "psnr": raw.psnr(samples),
        "sqrt_psnr": psnr(square_root(raw, raw.samples), square_root(raw, samples), 1),
        "ssim": ssim(original, decoded, raw.white_level - raw.black_level),
    }


def _jpegxl_comparison(report: Report) -> Table:
    """Tabulate, for each file in `report`, rawmeta's size as a share of JPEG XL's, and its gain in dB when lossy."""

    def first_point(curve: str, measure_name: str) -> np.ndarray:
        """Return each file's rate or metric, `measure_name`, at the first setting of the curve named `curve`."""
        return report.curves[curve].values[measure_name][:, 0]

    lossy = "rawmeta, half of jpegxl"
    columns = {
        "lossless size": first_point("rawmeta lossless", BPP) / first_point("jpegxl lossless", BPP),
        "lossy size": first_point(lossy, BPP) / first_point("jpegxl", BPP),
        "psnr gain": first_point(lossy, "psnr") - first_point("jpegxl", "psnr"),
        "sqrt_psnr gain": first_point(lossy, "sqrt_psnr") - first_point("jpegxl", "sqrt_psnr"),
    }
    rows = np.stack(list(columns.values()), 1)
    title = f"Over JPEG XL: lossless, and lossy against distance {_FINEST_DISTANCE}"
    return Table(title, list(columns), dict(zip([*report.files, "mean"], [*rows, rows.mean(0)], strict=True)))


def _codecs_to_measure(
    sidecars: _SidecarCodec, rates: tuple[float, ...], peers: Sequence[str]
) -> dict[str, CodecUnderTest]:
    """Return, by name, rawmeta's `sidecars` at `rates` in bpp, and the codecs that are named in `peers`.

    JPEG XL brings with it the further points of rawmeta that it is compared with.
    """
    codecs = {
        "rawmeta": CodecUnderTest(lambda shot, bpp: sidecars.round_trip(shot, bpp=bpp), rates, settings_are_rates=True)
    }
    guided_peers = {"plain": raw_peers.cubic_and_jpeg2000, "no-latent": sidecars.without_latent}
    for name in peers:
        if name in guided_peers:
            codecs[name] = CodecUnderTest(guided_peers[name], rates, settings_are_rates=True)
    if "jpegxl" in peers:
        codecs |= {
            "rawmeta default": CodecUnderTest(lambda shot, _: sidecars.round_trip(shot), (rawmeta.DEFAULT_QUALITY,)),
            "rawmeta, half of jpegxl": CodecUnderTest(sidecars.at_half_of_jpegxl, (_FINEST_DISTANCE,)),
            "rawmeta lossless": CodecUnderTest(lambda shot, _: sidecars.round_trip(shot, lossless=True), (0,)),
            "jpegxl": CodecUnderTest(raw_peers.jpegxl, _DISTANCES),
            "jpegxl lossless": CodecUnderTest(raw_peers.jpegxl, (0,)),
        }
    return codecs


def evaluate(
    folder: Path,
    rates: Sequence[float],
    peers: Sequence[str],
    jpeg_quality: int | None,
    limit: int | None,
    effort: int,
    quiet: bool,
    **options: Any,
) -> Report:
    """Measure sidecars at `rates` in bpp, and the codecs named in `peers`, on at most `limit` raws under `folder`.

    A raw without a JPEG gets one rendered. With `jpeg_quality`, all do, at that quality. `effort` is the encoder's,
    `quiet` hides the bar, and `options` holds the keywords that `encode` and `decode` share.
    """
    jpegs = {folder: None} if folder.is_file() else {pair.raw: pair.jpeg for pair in find_pairs(folder) if pair.raw}
    max_pixels = options["max_pixels"]

    def load(path: Path) -> Shot:
        """Read the raw at `path` with its guide: the JPEG beside it, or one that is rendered from it."""
        jpeg_path = None if jpeg_quality else jpegs[path]
        guide = read_guide(jpeg_path or rawmeta.render_jpeg(path, jpeg_quality or JPEG_QUALITY), max_pixels)
        return Shot(rawmeta.read_raw(path, max_pixels), guide)

    rates = tuple(rates or DEFAULT_RATES)
    shots = load_files(evenly_spaced(list(jpegs), limit), load, folder, quiet)
    report = measure(shots, _codecs_to_measure(_SidecarCodec(effort, options), rates, peers), _score)
    report.add_metric_at_rates(rates, "psnr")
    if "jpegxl" in peers:
        report.tables.append(_jpegxl_comparison(report))
    return report
