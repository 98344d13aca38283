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
from ..evaluation.curves import Table
from ..formats.picture import psnr
from ..formats.raws.dng import dng_bytes
from ..formats.raws.reading import read_raw
from ..training.simulator import BAYER, simulate_raw
from .options import PATH
from .program import Script


def photographs() -> list[np.ndarray]:
    """Those that scikit-image ships. The first is NASA's portrait of Eileen Collins, in the public domain."""
    try:
        from skimage import data
    except ImportError:
        raise missing_extra("the sample photograph", "demo") from None
    return [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]


def _run(folder: Path, program: str, *arguments: str | Path) -> None:
    click.echo(f"$ {program} {' '.join(map(str, arguments))}", err=True)
    if code := subprocess.run([sys.executable, "-m", f"{__package__}.{program}", *arguments], cwd=folder).returncode:
        raise click.exceptions.Exit(code)


def _row(source: Path, coded: Path, samples: int, decibels: float) -> list[float]:
    return [source.stat().st_size / 1000, coded.stat().st_size / 1000, 8 * coded.stat().st_size / samples, decibels]


@click.command(cls=Script)
@click.option("--raw", type=PATH, help="Your own raw, in place of a simulated one. It is only read.")
def main(raw: Path | None) -> None:
    pixels, rows = photographs()[0], {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        imageio.imwrite(folder / "photo.png", pixels)
        for program, encode, decode in (("slic", "compress", "decompress"), ("smoe", "encode", "decode")):
            _run(folder, program, encode, "photo.png")
            _run(folder, program, decode, f"photo.{program}", f"{program}.png")
            quality = psnr(pixels, imageio.imread(folder / f"{program}.png"), 255)
            rows[program] = _row(folder / "photo.png", folder / f"photo.{program}", pixels[..., 0].size, quality)

        label, source = "your raw" if raw else "simulated raw", raw.absolute() if raw else Path("simulated.dng")
        if not raw:
            (folder / source).write_bytes(dng_bytes(simulate_raw(pixels, np.random.default_rng(1), BAYER)))
        original = read_raw(folder / source)
        for mode, flags in (("default", []), ("lossless", ["--lossless"])):
            _run(folder, "rawmeta", "encode", source, "photo.jpg", f"{mode}.bin", *flags)
            _run(folder, "rawmeta", "decode", "photo.jpg", f"{mode}.bin", f"{mode}.dng")
            quality = original.psnr(read_raw(folder / f"{mode}.dng").samples)
            rows[f"rawmeta {mode}, {label}"] = _row(
                folder / source, folder / f"{mode}.bin", original.samples.size, quality
            )
        _run(folder, "rawmeta", "pack", source, "packed.rwm")
        _run(folder, "rawmeta", "unpack", "packed.rwm", "unpacked")
        is_same = (folder / "unpacked").read_bytes() == (folder / source).read_bytes()
        rows[f"rawmeta pack, {label}"] = _row(
            folder / source, folder / "packed.rwm", original.samples.size, math.inf if is_same else math.nan
        )
        title = f"A sidecar needs its JPEG too, which has {(folder / 'photo.jpg').stat().st_size / 1000:.0f} kB here"
    click.echo("\n".join(Table(title, ["source kB", "coded kB", "bpp", "PSNR dB"], rows).lines()))


if __name__ == "__main__":
    main()
