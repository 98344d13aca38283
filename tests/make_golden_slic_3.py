"""Write those golden files of slic's version 3 that are missing, each with the picture that it decodes to."""

from unittest import mock

import numpy as np
from make_golden import GOLDEN, scene, tiled

from triptych.codec import slic
from triptych.formats.picture import Metadata, Picture
from triptych.formats.picture_files import picture_bytes


def cases():
    rows, columns = np.mgrid[:70, :100]
    soft = (255 * ((45 - np.hypot(rows - 35, columns - 50)) / 30).clip(0, 1)).astype(np.uint8)
    colour = scene(70, 100)
    deep_grey = colour[..., 1] * np.uint16(251)
    lossy = {"lossless": False}
    return {
        "colour": (colour, lossy),
        "tiles": (tiled(400, 56), lossy | {"quality": 20, "tune": "psnr"}),
        "alpha": (Picture(colour, soft), lossy),
        "ten-bits": (colour * np.uint16(4), lossy),
        "offset": (colour[..., 1] * np.uint16(3) + np.uint16(30000), lossy),
        "lossless": (colour[:30, :41], {"lossless": True}),
        "lossless-alpha": (Picture(colour[:30, :41], soft[:30, :41], Metadata(orientation=6)), {"lossless": True}),
        "lossless-grey-16-bit": (Picture(deep_grey[:30, :41], soft[:30, :41] * np.uint16(257)), {"lossless": True}),
    }


def main():
    folder = GOLDEN / "slic-3"
    folder.mkdir(exist_ok=True)
    for name, (source, options) in cases().items():
        path = folder / f"{name}.slic"
        if not path.exists():
            # Small pictures are cut into tiles as large ones are.
            with mock.patch("triptych.codec.slic.bitstream.streams._MIN_TILE_POSITIONS", 20):
                path.write_bytes(slic.compress(source, **options))
            path.with_suffix(".slic.png").write_bytes(picture_bytes(slic.decompress(path)))


if __name__ == "__main__":
    main()
