"""`make bench`: speed and memory beside the peers, on a collage of scikit-image's photographs."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np

from ..base.errors import printable
from ..codec.rawmeta import dng_bytes
from ..evaluation import speed, stream_speed
from ..evaluation.curves import Table
from ..evaluation.kernel_speed import measure_kernels
from ..formats.picture_files import read_picture
from ..training.simulator import BAYER, simulate_raw
from .demo import photographs
from .options import PATH, Number
from .program import Script

_PARTS = ("start", "networks", "pan", "pictures", "raw")


def _collage() -> np.ndarray:
    astronaut, coffee, cat, rocket = photographs()
    lower = np.hstack([cat, rocket[-len(cat) :]])
    return np.vstack([np.hstack([astronaut[: len(coffee)], coffee])[:, : lower.shape[1]], lower])


def _mirrored(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    missing = [(0, max(wanted - side, 0)) for wanted, side in zip((height, width), pixels.shape, strict=False)]
    return np.ascontiguousarray(np.pad(pixels, [*missing, (0, 0)], mode="symmetric")[:height, :width])


def _of_size(pixels: np.ndarray, megapixels: float) -> np.ndarray:
    height = 2 * round(math.sqrt(megapixels * 1e6 / 1.5) / 2)
    return _mirrored(pixels, height, 2 * round(0.75 * height))


def _measure_simulated(pixels: np.ndarray, folder: Path, thorough: bool) -> Table:
    (source := folder / "simulated.dng").write_bytes(dng_bytes(simulate_raw(pixels, np.random.default_rng(1), BAYER)))
    return speed.measure_raw(source, folder, thorough, "A simulated raw")


def _print(measure: Callable[[Path], Table]) -> None:
    """`measure` gets an empty folder to work in."""
    with tempfile.TemporaryDirectory() as name:
        click.echo("\n".join(map(printable, measure(Path(name)).lines())))


@click.command(cls=Script)
@click.argument("parts", type=click.Choice(_PARTS), nargs=-1)
@click.option(
    "--picture", type=PATH, help="Your own photograph in place of the collage; it is mirrored out to each size."
)
@click.option("--photo", "photos", type=PATH, multiple=True, help="A further photograph, timed at its own size.")
@click.option("--megapixels", type=Number(0.1, 200), multiple=True, default=(0.4, 2.4, 24), show_default=True)
@click.option("--raw", "raws", type=PATH, multiple=True, help="Real raws, in place of the simulated ones.")
@click.option("--raw-megapixels", type=Number(0.1, 200), multiple=True, default=(2.4, 18), show_default=True)
@click.option("--quick", is_flag=True, help="Leave out the runs on one thread, and beside a busy program.")
def main(
    parts: tuple[str, ...],
    picture: Path | None,
    photos: list[Path],
    megapixels: list[float],
    raws: list[Path],
    raw_megapixels: list[float],
    quick: bool,
) -> None:
    pixels, parts = read_picture(picture).rgb8() if picture else _collage(), parts or _PARTS
    if "start" in parts:
        _print(partial(speed.measure_start, _mirrored(pixels, 512, 512)))
    if "networks" in parts:
        _print(lambda _: measure_kernels())
    if "pan" in parts:
        canvas = _mirrored(pixels, *stream_speed.CANVAS)
        _print(lambda _: stream_speed.measure_pan(canvas))
        _print(lambda _: stream_speed.measure_live(canvas))
    if "pictures" in parts:
        for photo in photos:
            _print(partial(speed.measure_pictures, read_picture(photo).rgb8(), thorough=not quick, name=photo.name))
        for size in megapixels:
            _print(partial(speed.measure_pictures, _of_size(pixels, size), thorough=not quick))
    if "raw" in parts:
        for raw in raws:
            _print(partial(speed.measure_raw, raw, thorough=not quick, name=raw.name))
        for size in () if raws else raw_megapixels:
            _print(partial(_measure_simulated, _of_size(pixels, size), thorough=not quick))


if __name__ == "__main__":
    main()
