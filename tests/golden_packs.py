"""Add the golden packs of version 2 that are missing. Each holds the SHA-256 of its files."""

from functools import partial

import numpy as np
from camera_streams import made_up
from make_golden import GOLDEN
from raw_files import jpeg_of
from samples import photo, saved

from triptych.codec import rawmeta

FOLDER = GOLDEN / "packs"
STATUS = {"mode": 0o640, "owner": (1000, 100), "attributes": {"user.xdg.tags": b"keep"}}


def picture(grey=False, **options):
    return saved(photo(64, 96)[..., 1] if grey else photo(64, 96), "JPEG", quality=95, **options)


def pack_of(make, parity=0, **options):
    return rawmeta.pack(make(), parity=parity, **options)


def raw_of(kind):
    return lambda: made_up(kind)[0]


def cases():
    """Return, by its name, a function that makes each pack."""
    jpegs = {
        "420": picture,
        "444": partial(picture, subsampling="4:4:4"),
        "422-restarts": partial(picture, subsampling="4:2:2", restart_marker_blocks=2),
        "progressive": partial(picture, progressive=True),
        "grey": partial(picture, grey=True),
        "phone": lambda: picture() + picture(grey=True) + b"\0\0\0\x18ftypmp42" + np.random.default_rng(0).bytes(999),
    }
    named = {f"jpeg-{name}": partial(pack_of, make) for name, make in jpegs.items()}
    kinds = "dng-16", "dng-14-x-trans", "dng-jpeg-tiles", "cr2", "nef-14-split", "crw-low-bits", "arw2", "nef-thumbnail"
    panasonic = "rw2-early", "rw2-4", "rw2-5-12", "rw2-6-14", "rw2-7-14", "rw2-8-12", "rw2-8-14-overshooting"
    olympus = "orf-12", "orf-14-unusual"
    named |= {kind: partial(pack_of, raw_of(kind)) for kind in (*kinds, *panasonic, *olympus)}
    jpeg = rawmeta.StoredFile(jpeg_of(), 10**18, "a.JPG", **STATUS)
    return named | {
        "parity": partial(pack_of, lambda: rawmeta.StoredFile(made_up("pef")[0], 7, **STATUS), 1, jpeg=jpeg),
        "lossy": partial(pack_of, raw_of("cr2"), quality=70),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, make in cases().items():
        path = FOLDER / f"{name}.rwm"
        if not path.exists():
            path.write_bytes(make())
