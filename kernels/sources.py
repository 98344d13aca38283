"""Where the C sources and their builds lie. `build.py` runs before the package is installed, so this stands alone."""

import zlib
from pathlib import Path

SOURCES = Path(__file__).with_name("src")
BUILT = Path(__file__).with_name("built")
#: In a build's folder, beside one library for each path: cffi's module, and the stamp of the sources or why none built.
BINDINGS, STAMP, FAILURE = "bindings.py", "stamp.txt", "failure.txt"
#: From the narrowest to the widest.
BUILDS = ("baseline", "avx2", "avx512")


def library_file(folder: Path, path: str) -> Path:
    return folder / f"{path}.so"


def source_stamp() -> str:
    """A build is used only while this is what it was made from."""
    checksum = 0
    for source in sorted(SOURCES.rglob("*.[ch]")):
        checksum = zlib.crc32(source.read_bytes(), checksum)
    return f"{checksum:08x}"
