"""`make bench`: speed and memory beside the peers, on a collage of scikit-image's photographs."""

import math
import tempfile
from pathlib import Path

import click
import numpy as np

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


def _print(table: Table) -> None:
    click.echo("\n".join(table.lines()))


@click.command(cls=Script)
@click.argument("parts", type=click.Choice(_PARTS), nargs=-1)
@click.option("--picture", type=PATH, help="Your own photograph; it is mirrored out to each size.")
@click.option("--megapixels", type=Number(0.1, 200), multiple=True, default=(0.4, 2.4, 24), show_default=True)
@click.option("--raw-megapixels", type=Number(0.1, 200), multiple=True, default=(2.4, 18), show_default=True)
def main(parts: tuple[str, ...], picture: Path | None, megapixels: list[float], raw_megapixels: list[float]) -> None:
    pixels, parts = read_picture(picture).rgb8() if picture else _collage(), parts or _PARTS
    with tempfile.TemporaryDirectory() as name:
        if "start" in parts:
            _print(speed.measure_start(_mirrored(pixels, 512, 512), Path(name)))
        if "networks" in parts:
            _print(measure_kernels())
        if "pan" in parts:
            _print(stream_speed.measure_pan(_mirrored(pixels, 2 * stream_speed.HEIGHT, 2 * stream_speed.WIDTH)))
        for size in megapixels if "pictures" in parts else ():
            _print(speed.measure_pictures(_of_size(pixels, size), Path(name)))
        for size in raw_megapixels if "raw" in parts else ():
            _print(speed.measure_raw(simulate_raw(_of_size(pixels, size), np.random.default_rng(1), BAYER), Path(name)))


if __name__ == "__main__":
    main()
