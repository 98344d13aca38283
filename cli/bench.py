"""`make bench`: speed and memory beside other codecs, on a collage of scikit-image's photographs."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np

from ..base.errors import printable
from ..codec.rawmeta import dng_bytes, pack
from ..evaluation import mount_speed, speed, stream_speed
from ..evaluation.kernel_speed import measure_kernels
from ..evaluation.tables import Table
from ..formats.picture_files import read_picture
from ..training.simulator import BAYER, simulate_raw
from .demo import sample_photographs
from .options import PATH, Number
from .program import Script

_PARTS = ("start", "networks", "pan", "pictures", "raw", "mount")
_ASPECT_RATIO = 1.5
_MEGAPIXELS = Number(0.1, 200)


def _collage() -> np.ndarray:
    """Return scikit-image's four sample photographs, cropped and joined two by two, as (height, width, 3) pixels."""
    astronaut, coffee, cat, rocket = sample_photographs()
    upper = np.hstack([astronaut[: len(coffee)], coffee])
    lower = np.hstack([cat, rocket[-len(cat) :]])
    return np.vstack([upper[:, : lower.shape[1]], lower])


def _mirror_to_shape(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """Bring RGB `pixels` to (height, width, 3), by cropping them or by mirroring them downwards and to the right."""
    extra_rows = max(height - pixels.shape[0], 0)
    extra_columns = max(width - pixels.shape[1], 0)
    padded = np.pad(pixels, [(0, extra_rows), (0, extra_columns), (0, 0)], mode="symmetric")
    return np.ascontiguousarray(padded[:height, :width])


def _mirror_to_megapixels(pixels: np.ndarray, megapixels: float) -> np.ndarray:
    """Crop or mirror RGB `pixels` to a 3:2 picture of about `megapixels`, with even sides as a Bayer mosaic needs."""
    height = 2 * round(math.sqrt(megapixels * 1e6 / _ASPECT_RATIO) / 2)
    width = 2 * round(_ASPECT_RATIO * height / 2)
    return _mirror_to_shape(pixels, height, width)


def _simulated_dng(pixels: np.ndarray) -> bytes:
    """Return a DNG of a Bayer raw that is simulated from RGB `pixels`, always in the same way."""
    return dng_bytes(simulate_raw(pixels, np.random.default_rng(1), BAYER))


def _measure_simulated_raw(pixels: np.ndarray, folder: Path, thorough: bool) -> Table:
    """Simulate a raw from RGB `pixels`, and time rawmeta on it in the scratch `folder`.

    With `thorough`, the commands are also timed on one thread, and beside a busy program.
    """
    source = folder / "simulated.dng"
    source.write_bytes(_simulated_dng(pixels))
    return speed.measure_raw(source, folder, thorough, "A simulated raw")


def _measure_mount(raws: list[Path], pixels: np.ndarray, folder: Path) -> Table:
    """Time a mounted archive of `raws`, or else of a raw simulated from RGB `pixels`, in the scratch `folder`."""
    if not raws:
        raws = [folder / "simulated.dng"]
        raws[0].write_bytes(_simulated_dng(pixels))
    return mount_speed.measure_mount(raws, folder)


def _measure_and_print(measure: Callable[[Path], Table]) -> None:
    """Call `measure` with an empty temporary folder to work in, and print the table that it returns."""
    with tempfile.TemporaryDirectory() as folder:
        table = measure(Path(folder))
        click.echo("\n".join(map(printable, table.lines())))


@click.command(cls=Script)
@click.argument("parts", type=click.Choice(_PARTS), nargs=-1)
@click.option("--picture", type=PATH, help="Use this photograph in place of the collage. It is mirrored to each size.")
@click.option("--photo", "photos", type=PATH, multiple=True, help="Also time this photograph, at its own size.")
@click.option(
    "--megapixels",
    type=_MEGAPIXELS,
    multiple=True,
    default=(0.4, 2.4, 24),
    show_default=True,
    help="A size of picture to time, from 0.1 to 200. Repeat for several.",
)
@click.option("--raw", "raws", type=PATH, multiple=True, help="Time this raw in place of the simulated ones.")
@click.option(
    "--raw-megapixels",
    type=_MEGAPIXELS,
    multiple=True,
    default=(2.4, 18),
    show_default=True,
    help="A size of simulated raw to time, from 0.1 to 200. Repeat for several.",
)
@click.option("--quick", is_flag=True, help="Leave out the runs on one thread, and those beside a busy program.")
def main(
    parts: tuple[str, ...],
    picture: Path | None,
    photos: list[Path],
    megapixels: list[float],
    raws: list[Path],
    raw_megapixels: list[float],
    quick: bool,
) -> None:
    """Measure Triptych's speed and memory beside other codecs. Name the parts to run, or none for all."""
    pixels = read_picture(picture).rgb8() if picture else _collage()
    parts = parts or _PARTS
    thorough = not quick
    if "start" in parts:
        _measure_and_print(partial(speed.measure_start, _mirror_to_shape(pixels, 512, 512)))
    if "networks" in parts:
        _measure_and_print(lambda _: measure_kernels())
    if "pan" in parts:
        canvas = _mirror_to_shape(pixels, *stream_speed.CANVAS_SHAPE)
        _measure_and_print(lambda _: stream_speed.measure_pan(canvas))
        _measure_and_print(lambda _: stream_speed.measure_beside_x264(canvas))
        _measure_and_print(lambda _: stream_speed.measure_live(canvas))
    if "pictures" in parts:
        for photo in photos:
            photo_pixels = read_picture(photo).rgb8()
            _measure_and_print(partial(speed.measure_pictures, photo_pixels, thorough=thorough, name=photo.name))
        for size in megapixels:
            _measure_and_print(partial(speed.measure_pictures, _mirror_to_megapixels(pixels, size), thorough=thorough))
    if "raw" in parts:
        for raw in raws:
            _measure_and_print(partial(speed.measure_raw, raw, thorough=thorough, name=raw.name))
        for size in () if raws else raw_megapixels:
            _measure_and_print(partial(_measure_simulated_raw, _mirror_to_megapixels(pixels, size), thorough=thorough))
    if "mount" in parts:
        _measure_and_print(partial(mount_speed.measure_listing, pack(_simulated_dng(pixels[:64, :96]))))
        _measure_and_print(partial(_measure_mount, raws, _mirror_to_megapixels(pixels, max(raw_megapixels))))


if __name__ == "__main__":
    main()
