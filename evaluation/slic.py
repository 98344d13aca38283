"""`slic eval`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..codec import slic
from .curves import Contender, Report, measure, read_published
from .metrics import METRICS, has_butteraugli, score
from .peers import PEERS
from .pictures import pictures_in

QUALITIES = (5, 25, 45, 65, 90)


def evaluate(
    folder: Path,
    qualities: Sequence[float],
    peers: Sequence[str],
    published: Path | None,
    limit: int | None,
    effort: int,
    quiet: bool,
    tune: str | None = None,
    **model: Any,
) -> Report:
    """`model` holds the arguments that `compress` and `decompress` share."""

    def round_trip(pixels: np.ndarray, quality: float) -> tuple[int, np.ndarray]:
        data = slic.compress(pixels, quality=quality, tune=tune, effort=effort, **model)
        return len(data), slic.decompress(data, **model).pixels

    overlays = read_published(published) if published else {}
    contenders = {"slic": Contender(round_trip, tuple(qualities or QUALITIES))} | {name: PEERS[name] for name in peers}
    names = [name for name in METRICS if name != "butteraugli" or has_butteraugli()]
    report = measure(pictures_in(folder, limit, model["max_pixels"], quiet), contenders, partial(score, names=names))
    report.curves |= overlays
    report.add_bd_rates("slic")
    return report
