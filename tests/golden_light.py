"""Made-up raws of every kind that the light layer serves, and their golden packs.

Run this file to write those that are missing. One that exists is never changed.
"""

from pathlib import Path

import numpy as np
from camera_streams import made_up
from samples import photo

from triptych import checkpoints
from triptych.codec import rawmeta
from triptych.formats.raws.image import RawImage
from triptych.formats.raws.sensor import X_TRANS
from triptych.formats.tiff import Directory

FOLDER = Path(__file__).with_name("golden") / "light"
LIGHT = checkpoints.shipped("rawmeta", "light")
BAYER = np.array([[0, 1], [1, 2]], np.uint8)
NO_PATTERN = np.zeros((1, 1), np.uint8)
KINDS = ("bayer", "x-trans", "monochrome", "linear", "value-maps")


def made_up_raw(kind, height=75, width=101):
    """Return a raw of this `kind`, one of `KINDS`: a tinted scene with noise, whose highlights clip."""
    rng = np.random.default_rng(0)
    light = (photo(height, width) / 255) ** 2.2 * [0.5, 1, 0.25]
    pattern = {"x-trans": X_TRANS, "monochrome": NO_PATTERN, "linear": NO_PATTERN}.get(kind, BAYER)
    if kind != "linear":
        colours = np.tile(pattern, (height, width))[:height, :width, None]
        light = np.take_along_axis(light, colours.astype(int), 2)[..., 0]
    white = 300 if kind == "value-maps" else 1023
    samples = (light / np.quantile(light, 0.95) * white + rng.normal(20, 2, light.shape)).clip(0, white).astype(int)
    if kind == "value-maps":
        samples[::2, ::2] *= 3
        samples[1::2, 1::2] *= 2
        samples[8::24, 8::30] += 1
    return RawImage(samples.astype(np.uint16), pattern, 20, int(samples.max()), Directory())


def sources():
    """Return the files from which the golden packs are made, by name."""
    files = {kind: rawmeta.dng_bytes(made_up_raw(kind, 91, 125)) for kind in KINDS if kind != "value-maps"}
    return files | {"value-maps": rawmeta.dng_bytes(made_up_raw("value-maps", 150, 200)), "lattice": made_up("arw2")[0]}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, data in sources().items():
        if not (FOLDER / f"{name}.rwm").exists():
            (FOLDER / f"{name}.rwm").write_bytes(rawmeta.pack(data, checkpoint=LIGHT.path, parity=0))
