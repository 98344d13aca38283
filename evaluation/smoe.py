"""`smoe eval`."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..codec import smoe
from .curves import Contender, Report, Table, measure
from .metrics import score
from .peers import PEERS
from .pictures import pictures_in
from .smoe_baselines import Baselines

RATES = (0.08, 0.09, 0.14, 0.17, 0.3)
#: The peers' usual settings start above these rates.
_LOW_SETTINGS = {"avif": (0, 4, 9, 15, 22, 31, 42, 56), "jpeg": (1, 2, 4, 6, 9, 13, 25), "webp": (0, 2, 5, 10, 25)}
_FEW_FILES = 4


def _peer(name: str, rates: tuple[float, ...]) -> Contender:
    peer = PEERS[name]
    return dataclasses.replace(peer, settings=rates if peer.by_rate else _LOW_SETTINGS.get(name, peer.settings))


def evaluate(
    folder: Path,
    rates: Sequence[float],
    profiles: Sequence[str],
    peers: Sequence[str],
    grey: bool,
    baselines: bool,
    descent_steps: int,
    autoencoder: Path | None,
    limit: int | None,
    quiet: bool,
    **options: Any,
) -> Report:
    """`options` are passed to `encode`."""

    def round_trip(profile: str, pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
        data = smoe.encode(pixels, bpp=bpp, profile=profile, **options)
        return len(data), smoe.decode(data, max_pixels=options["max_pixels"]).pixels

    rates, unquantised = tuple(rates or RATES), list[Table]()
    contenders = {name: Contender(partial(round_trip, name), rates, by_rate=True) for name in profiles}
    contenders |= {name: _peer(name, rates) for name in peers}
    others = Baselines(descent_steps, options["checkpoint"], autoencoder, options["device"]) if baselines else None
    if others:
        contenders["descent"] = Contender(others.by_descent, rates, by_rate=True)
        contenders["autoencoder"] = Contender(others.by_autoencoder, rates, by_rate=True)

    def pictures() -> Iterator[tuple[str, np.ndarray]]:
        for name, pixels in pictures_in(folder, limit, options["max_pixels"], quiet, grey or baselines):
            if others:
                unquantised.append(others.fit(name, pixels))
            yield name, pixels

    report = measure(pictures(), contenders, partial(score, names=("psnr", "ssim")))
    for metric in report.metrics:
        report.add_at_rates(rates, metric, each_file=len(report.files) <= _FEW_FILES)
    report.add_bd_rates(profiles[0])
    report.tables += unquantised
    return report
