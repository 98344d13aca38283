"""The measurements of `smoe eval`."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..codec import smoe
from .curves import CodecUnderTest, Report, measure
from .metrics import score
from .peers import PEERS
from .pictures import load_pictures
from .smoe_baselines import Baselines
from .tables import Table

DEFAULT_RATES = (0.08, 0.09, 0.14, 0.17, 0.3)
#: Qualities for the peers whose usual settings start above smoe's rates.
_LOW_QUALITIES = {"avif": (0, 4, 9, 15, 22, 31, 42, 56), "jpeg": (1, 2, 4, 6, 9, 13, 25), "webp": (0, 2, 5, 10, 25)}
#: With at most this many files, each gets tables of its own.
_MAX_FILES_LISTED = 4


def _low_rate_peer(name: str, rates: tuple[float, ...]) -> CodecUnderTest:
    """Return the standard codec called `name`, set to `rates` in bpp if it takes rates, or else to low qualities."""
    peer = PEERS[name]
    settings = rates if peer.settings_are_rates else _LOW_QUALITIES.get(name, peer.settings)
    return dataclasses.replace(peer, settings=settings)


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
    """Measure smoe's `profiles` at `rates` in bpp, and the codecs in `peers`, on at most `limit` pictures in `folder`.

    `grey` converts the pictures to grey. `baselines` does too, and adds the paper's baselines: gradient descent for
    `descent_steps`, and the autoencoder whose weights are at `autoencoder`, or else the shipped one. `quiet` hides the
    bar, and `options` are passed to `smoe.encode`.
    """

    def round_trip(profile: str, pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
        """Encode `pixels` with smoe's `profile` in at most `bpp`, and return the size and the decoded pixels."""
        data = smoe.encode(pixels, bpp=bpp, profile=profile, **options)
        return len(data), smoe.decode(data, max_pixels=options["max_pixels"]).pixels

    rates = tuple(rates or DEFAULT_RATES)
    codecs = {name: CodecUnderTest(partial(round_trip, name), rates, settings_are_rates=True) for name in profiles}
    codecs |= {name: _low_rate_peer(name, rates) for name in peers}
    paper_baselines = None
    if baselines:
        paper_baselines = Baselines(descent_steps, options["checkpoint"], autoencoder, options["device"])
        codecs["descent"] = CodecUnderTest(paper_baselines.descent_round_trip, rates, settings_are_rates=True)
        codecs["autoencoder"] = CodecUnderTest(paper_baselines.autoencoder_round_trip, rates, settings_are_rates=True)
    unquantised_tables: list[Table] = []

    def fitted_pictures() -> Iterator[tuple[str, np.ndarray]]:
        """Yield each picture's name and pixels, after fitting any baselines to it and keeping their table."""
        for name, pixels in load_pictures(folder, limit, options["max_pixels"], quiet, grey or baselines):
            if paper_baselines:
                unquantised_tables.append(paper_baselines.fit(name, pixels))
            yield name, pixels

    report = measure(fitted_pictures(), codecs, partial(score, names=("psnr", "ssim")))
    for metric in report.metrics:
        report.add_metric_at_rates(rates, metric, per_file=len(report.files) <= _MAX_FILES_LISTED)
    report.add_bd_rates(profiles[0])
    report.tables += unquantised_tables
    return report
