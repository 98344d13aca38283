"""Makes `golden/first-release`: a folder of raws as release 1.0.0 coded it, and the DNGs that it rebuilt.

Its arguments are the command that runs that release's `rawmeta`.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import raw_files as made
from raw_files import LONG, SHORT, UNDEFINED, X_TRANS, dng, exposed, jpeg_of, scene

FOLDER = Path(__file__).parent / "golden" / "first-release"


def sources():
    """Those whose name starts with `lossy` are coded so, and `right` was read rightly."""
    x_trans = np.pad(exposed(256, 4095, X_TRANS), ((0, 0), (8, 0)))
    odd = {50829: (LONG, [1, 1, 65, 97]), 50713: (SHORT, [2, 2]), 50714: (SHORT, [250, 252, 254, 256])}
    return {
        "right.dng": dng(),
        "odd.dng": dng(np.pad(exposed(256, 4095), 1), odd),
        "table.dng": dng(sensor={52525: made.gain_table(">")}, order=">"),
        "curve.dng": made.lossy_dng(),
        "x-trans.dng": dng(x_trans, {50829: (LONG, [0, 8, 64, 104])}, pattern=X_TRANS),
        "white.CR2": made.cr2(),
        "balanced.ARW": made.arw(small=True),
        "dead.RW2": made.rw2(),
        "unknown.NEF": made.nef("NIKON Y 1"),
        "lossy-lens.NEF": made.nef(sensor={0xC7D5: (UNDEFINED, bytes(40))}),
    }


def main(*program):
    for name, data in sources().items():
        mode, guide = name.split("-")[0] == "lossy", np.full_like(scene(), 0.3) if "balanced" in name else None
        folder = FOLDER / "library" / ("lossy" if mode else "lossless")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
        (folder / name).with_suffix(".jpg").write_bytes(jpeg_of(guide))
    for name, flags in (("lossless", ["--lossless"]), ("lossy", ["-q", "65"])):
        subprocess.run([*program, "encode", FOLDER / "library" / name, *flags], check=True)
    subprocess.run([*program, "decode", FOLDER / "library", FOLDER / "rebuilt"], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
