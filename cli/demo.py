"""`make demo`: all three commands on one photograph, and a table of sizes and quality."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import imageio.v3 as imageio
import numpy as np

from ..base.errors import missing_extra
from ..evaluation.tables import Table
from ..formats.picture import psnr
from ..formats.raws.dng import dng_bytes
from ..formats.raws.reading import read_raw
from ..training.simulator import BAYER, simulate_raw
from .options import PATH
from .program import Script

_COLUMNS = ["source kB", "coded kB", "bpp", "PSNR dB"]


def sample_photographs() -> list[np.ndarray]:
    """Return four RGB photographs that scikit-image ships. The first is NASA's portrait of Eileen Collins."""
    try:
        from skimage import data
    except ImportError:
        raise missing_extra("the sample photograph", "demo") from None
    return [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]


def _run_command(folder: Path, program: str, *arguments: str | Path) -> None:
    """Print and run `program` (rawmeta, slic or smoe) with `arguments` in `folder`. If it fails, exit with its code."""
    click.echo(f"$ {program} {' '.join(map(str, arguments))}", err=True)
    exit_code = subprocess.run([sys.executable, "-m", f"{__package__}.{program}", *arguments], cwd=folder).returncode
    if exit_code:
        raise click.exceptions.Exit(exit_code)


def _table_row(source: Path, coded: Path, pixel_count: int, decibels: float) -> list[float]:
    """Return the sizes of the files `source` and `coded` in kB, the bits per pixel, and the PSNR `decibels`."""
    coded_bytes = coded.stat().st_size
    return [source.stat().st_size / 1000, coded_bytes / 1000, 8 * coded_bytes / pixel_count, decibels]


def _demonstrate_pictures(folder: Path, pixels: np.ndarray) -> dict[str, list[float]]:
    """Encode and decode RGB `pixels` with the slic and smoe commands in `folder`, and return a table row for each."""
    source = folder / "photo.png"
    imageio.imwrite(source, pixels)
    rows = {}
    for program, encode, decode in (("slic", "compress", "decompress"), ("smoe", "encode", "decode")):
        _run_command(folder, program, encode, source.name)
        _run_command(folder, program, decode, f"photo.{program}", f"{program}.png")
        decibels = psnr(pixels, imageio.imread(folder / f"{program}.png"), 255)
        rows[program] = _table_row(source, folder / f"photo.{program}", pixels[..., 0].size, decibels)
    return rows


def _demonstrate_raw(folder: Path, raw: Path, label: str) -> dict[str, list[float]]:
    """Take `raw` through a lossy sidecar, a lossless sidecar and a pack in `folder`, and return a table row for each.

    `raw` is absolute, or relative to `folder`. `label` names it in the rows.
    """
    source = folder / raw
    original = read_raw(source)
    sample_count = original.samples.size
    rows = {}
    for mode, flags in (("default", []), ("lossless", ["--lossless"])):
        _run_command(folder, "rawmeta", "encode", raw, "photo.jpg", f"{mode}.bin", *flags)
        _run_command(folder, "rawmeta", "decode", "photo.jpg", f"{mode}.bin", f"{mode}.dng")
        decibels = original.psnr(read_raw(folder / f"{mode}.dng").samples)
        rows[f"rawmeta {mode}, {label}"] = _table_row(source, folder / f"{mode}.bin", sample_count, decibels)
    _run_command(folder, "rawmeta", "pack", raw, "packed.rwm")
    _run_command(folder, "rawmeta", "unpack", "packed.rwm", "unpacked")
    decibels = math.inf if (folder / "unpacked").read_bytes() == source.read_bytes() else math.nan
    rows[f"rawmeta pack, {label}"] = _table_row(source, folder / "packed.rwm", sample_count, decibels)
    return rows


@click.command(cls=Script)
@click.option("--raw", type=PATH, help="Use this raw in place of a simulated one. It is only read.")
def main(raw: Path | None) -> None:
    """Run slic, smoe and rawmeta on one photograph in a temporary folder, and print the sizes and quality."""
    pixels = sample_photographs()[0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = _demonstrate_pictures(folder, pixels)
        if raw:
            rows |= _demonstrate_raw(folder, raw.absolute(), "your raw")
        else:
            simulated = Path("simulated.dng")
            (folder / simulated).write_bytes(dng_bytes(simulate_raw(pixels, np.random.default_rng(1), BAYER)))
            rows |= _demonstrate_raw(folder, simulated, "simulated raw")
        title = f"A sidecar needs its JPEG too, which has {(folder / 'photo.jpg').stat().st_size / 1000:.0f} kB here"
    click.echo("\n".join(Table(title, _COLUMNS, rows).lines()))


if __name__ == "__main__":
    main()
