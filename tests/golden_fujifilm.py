"""Golden packs of compressed RAFs, and of a JPEG with restart markers. Run this to write those that are missing."""

from functools import partial
from pathlib import Path

from camera_streams import jpeg_dng, with_zeros
from fujifilm_files import raf

from triptych.codec import rawmeta

FOLDER = Path(__file__).with_name("golden") / "fujifilm"
SOURCES = {
    "lossless-x-trans": partial(raf, 12),
    "lossless-bayer-odd-choices": partial(raf, 16, False, whims=1),
    "lossy-x-trans": partial(raf, q_bases=[9, 9, 2, 30, 30, 12]),
    "lossy-bayer-odd-choices": partial(raf, 16, False, q_bases=[40, 1, 120, 120, 0, 60, 60, 60], whims=2),
    "jpeg-restarts": partial(jpeg_dng, interval=2, ending=with_zeros),
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, make in SOURCES.items():
        if not (FOLDER / f"{name}.rwm").exists():
            (FOLDER / f"{name}.rwm").write_bytes(rawmeta.pack(make()[0], parity=0))
