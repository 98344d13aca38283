"""The measurements of `slic eval`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..codec import slic
from .curves import CodecUnderTest, Report, measure, read_published
from .metrics import METRICS, has_butteraugli, score
from .peers import PEERS
from .pictures import load_pictures

DEFAULT_QUALITIES = (5, 25, 45, 65, 90)


def evaluate(
    folder: Path,
    qualities: Sequence[float],
    peers: Sequence[str],
    published: Path | None,
    limit: int | None,
    effort: int,
    quiet: bool,
    tune: str | None = None,
    **options: Any,
) -> Report:
    """Measure slic at `qualities`, and the codecs named in `peers`, on at most `limit` pictures under `folder`.

    `published` is a JSON file of further curves to compare with. `effort` and `tune` are the encoder's, `quiet` hides
    the bar, and `options` holds the keywords that `compress` and `decompress` share. No picture is stored exactly, so
    that the network alone is measured.
    """

    def round_trip(pixels: np.ndarray, quality: float) -> tuple[int, np.ndarray]:
        """Compress `pixels` with slic at `quality`, and return the size in bytes and the decoded pixels."""
        data = slic.compress(pixels, quality=quality, tune=tune, effort=effort, lossless=False, **options)
        return len(data), slic.decompress(data, **options).pixels

    published_curves = read_published(published) if published else {}
    codecs = {"slic": CodecUnderTest(round_trip, tuple(qualities or DEFAULT_QUALITIES))}
    codecs |= {name: PEERS[name] for name in peers}
    metrics = [name for name in METRICS if name != "butteraugli" or has_butteraugli()]
    pictures = load_pictures(folder, limit, options["max_pixels"], quiet)
    report = measure(pictures, codecs, partial(score, names=metrics))
    report.curves |= published_curves
    report.add_bd_rates("slic")
    return report
