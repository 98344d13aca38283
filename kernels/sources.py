"""Where the C sources and their builds lie.

`build.py` loads this file before the package is installed, so it imports nothing of Triptych's.
"""

import zlib
from pathlib import Path

SOURCES = Path(__file__).with_name("src")
#: The default folder of builds. It holds one shared library for each kernel path, and the files named below.
BUILT = Path(__file__).with_name("built")
#: The module that cffi generates from the headers.
BINDINGS = "bindings.py"
#: The checksum of the sources from which the libraries were built.
STAMP = "stamp.txt"
#: The reason why nothing could be built, if so.
FAILURE = "failure.txt"
#: The compiled kernel paths, from the narrowest vectors to the widest.
BUILDS = ("baseline", "avx2", "avx512")


def library_file(folder: Path, path: str) -> Path:
    """Return the shared library's file for the kernel path named `path`, in a folder of builds."""
    return folder / f"{path}.so"


def source_stamp() -> str:
    """Return a checksum of all C sources. A build is used only while its stamp equals this."""
    checksum = 0
    for source in sorted(SOURCES.rglob("*.[ch]")):
        checksum = zlib.crc32(source.read_bytes(), checksum)
    return f"{checksum:08x}"
