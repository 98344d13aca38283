"""The golden packs of made-up CR3 files, each with the SHA-256 of its file.

Run this file to write those that are missing. One that exists is never changed.
"""

import hashlib
from pathlib import Path

from canon_files import Format, FrameWriter, cr3, mosaic

from triptych.codec import rawmeta

FOLDER = Path(__file__).with_name("golden") / "canon"
FORMATS = {
    "raw": Format(tile=(92, 68), pattern=1, odd_seed=1),
    "rounded": Format(rounded_bits=2),
    "c-raw-tiles": Format(levels=3, tile=(172, 132), row_qp=True, odd_seed=2),
    "c-raw-qp-map": Format(levels=3, version=2),
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, form in FORMATS.items():
        if not (FOLDER / f"{name}.rwm").exists():
            # Subbands repay the weights of their context model only in a larger picture.
            file = cr3([FrameWriter(mosaic(*((172, 262) if form.levels else (92, 134))), form)])
            (FOLDER / f"{name}.rwm").write_bytes(rawmeta.pack(file, parity=0))
            (FOLDER / f"{name}.sha256").write_text(hashlib.sha256(file).hexdigest())
