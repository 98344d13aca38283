"""`rawmeta eval`."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..batch.pairs import find_pairs
from ..codec import rawmeta
from ..codec.common.rate_control import Target, fit_size
from ..codec.common.weights import find_checkpoint
from ..codec.rawmeta.bitstream.guide import JPEG_QUALITY, read_guide
from ..codec.rawmeta.encoder.modes import Photograph
from ..codec.rawmeta.encoder.search import residual_scale
from ..formats.picture import psnr
from . import raw_peers
from .curves import BPP, Contender, Report, Table, load_each, measure, spread
from .metrics import ssim
from .raw_peers import Shot, square_root

RATES = (0.01, 0.1, 0.4, 1.0)
_FINEST_DISTANCE = 0.2
_DISTANCES = (_FINEST_DISTANCE, 0.5, 1.2, 3.0)


def _score(shot: Shot, size: int, samples: np.ndarray) -> dict[str, float]:
    raw = shot.raw
    original, decoded = (each.astype(np.float32) - raw.black_level for each in (raw.samples, samples))
    return {
        BPP: 8 * size / samples.size,
        "psnr": raw.psnr(samples),
        "sqrt_psnr": psnr(square_root(raw, raw.samples), square_root(raw, samples), 1),
        "ssim": ssim(original, decoded, raw.white_level - raw.black_level),
    }


def _beside_jpegxl(report: Report) -> Table:
    ours, theirs = (report.curves[name].values for name in ("rawmeta, half of jpegxl", "jpegxl"))
    lossless = report.curves["rawmeta lossless"].values[BPP] / report.curves["jpegxl lossless"].values[BPP]
    gains = (ours[metric][:, 0] - theirs[metric][:, 0] for metric in ("psnr", "sqrt_psnr"))
    rows = np.stack([lossless[:, 0], ours[BPP][:, 0] / theirs[BPP][:, 0], *gains], 1)
    columns = ["lossless size", "lossy size", "psnr gain", "sqrt_psnr gain"]
    title = f"Over JPEG XL: lossless, and lossy against distance {_FINEST_DISTANCE}"
    return Table(title, columns, dict(zip([*report.files, "mean"], [*rows, rows.mean(0)], strict=True)))


def evaluate(
    folder: Path,
    rates: Sequence[float],
    peers: Sequence[str],
    jpeg_quality: int | None,
    limit: int | None,
    effort: int,
    quiet: bool,
    **model: Any,
) -> Report:
    """`model` holds the arguments that `encode` and `decode` share. Raws without a JPEG get one rendered."""
    jpegs = {folder: None} if folder.is_file() else {pair.raw: pair.jpeg for pair in find_pairs(folder) if pair.raw}

    def load(path: Path) -> Shot:
        own = None if jpeg_quality else jpegs[path]
        guide = read_guide(own or rawmeta.render_jpeg(path, jpeg_quality or JPEG_QUALITY), model["max_pixels"])
        return Shot(rawmeta.read_raw(path, model["max_pixels"]), guide)

    def ours(shot: Shot, **target: Any) -> tuple[int, np.ndarray]:
        data = rawmeta.encode(shot.raw, shot.guide, effort=effort, **target, **model)
        return len(data), rawmeta.decode(shot.guide, data, **model).samples

    def at_half(shot: Shot, distance: float) -> tuple[int, np.ndarray]:
        return ours(shot, bpp=4 * raw_peers.jpegxl(shot, distance)[0] / shot.raw.samples.size)

    def without_latent(shot: Shot, bpp: float) -> tuple[int, np.ndarray]:
        photo = Photograph(shot.raw, shot.guide, find_checkpoint("rawmeta", model["checkpoint"]), model["device"], [])
        scale = residual_scale(photo, photo.quality_at(2 / math.sqrt(bpp)))
        budget = Target(bpp=bpp).budget(shot.raw.samples.size)
        data = fit_size(partial(photo.by_residual, effort=effort), lambda each: each.size, budget, scale).to_bytes()
        return len(data), rawmeta.decode(shot.guide, data, **model).samples

    rates = tuple(rates or RATES)
    contenders = {"rawmeta": Contender(lambda shot, bpp: ours(shot, bpp=bpp), rates, by_rate=True)}
    guided = {"plain": raw_peers.plain, "no-latent": without_latent}
    contenders |= {name: Contender(guided[name], rates, by_rate=True) for name in peers if name in guided}
    if "jpegxl" in peers:
        contenders |= {
            "rawmeta default": Contender(lambda shot, _: ours(shot), (rawmeta.DEFAULT_QUALITY,)),
            "rawmeta, half of jpegxl": Contender(at_half, (_FINEST_DISTANCE,)),
            "rawmeta lossless": Contender(lambda shot, _: ours(shot, lossless=True), (0,)),
            "jpegxl": Contender(raw_peers.jpegxl, _DISTANCES),
            "jpegxl lossless": Contender(raw_peers.jpegxl, (0,)),
        }
    report = measure(load_each(spread(list(jpegs), limit), load, folder, quiet), contenders, _score)
    report.add_at_rates(rates, "psnr")
    if "jpegxl" in peers:
        report.tables.append(_beside_jpegxl(report))
    return report
