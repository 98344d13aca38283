"""Compile the kernels for each instruction set, and write their cffi bindings.

The package's build calls `build`. After a change to a source, `python kernels/build.py` builds in place.
"""

import argparse
import contextlib
import hashlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import cffi

sources = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("sources.py"))))

_FLAGS = "-std=c11 -O3 -fvisibility=hidden -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra"
_AVX2_FLAGS = "-mavx2 -mfma -mbmi2"
#: The further flags of each kernel path on x86-64. Other processors have only the baseline.
_X86_FLAGS = {
    "baseline": "",
    "avx2": _AVX2_FLAGS,
    "avx512": f"{_AVX2_FLAGS} -mavx512f -mavx512bw -mavx512dq -mavx512vl",
}
_SANITIZER_FLAGS = "-O1 -g1 -DSANITIZED -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
#: The cache of compiled objects.
_OBJECTS = Path(__file__).parents[1] / "build" / "objects"


class BuildError(Exception):
    """There is no C compiler, or it failed."""


def _run_compiler(command: Sequence[str | Path]) -> str:
    """Run a compiler's command line and return its standard output. Raise `BuildError` if it fails."""
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise BuildError(f"the C compiler failed\n{result.stderr}")
    return result.stdout


def find_compiler() -> list[str]:
    """Return the C compiler's command, as words.

    It is the one that the variable `CC` names. Without that, it is Python's own, or any that takes GCC's options.
    """
    named = os.environ.get("CC")
    candidates = [named] if named else [sysconfig.get_config_var("CC"), "cc", "gcc", "clang"]
    for command in candidates:
        if command and shutil.which(shlex.split(command)[0]):
            return shlex.split(command)
    raise BuildError("no C compiler was found")


def _text_with_includes(source: Path) -> str:
    """Return the text of a C file, followed by that of every header of ours that it includes, directly or not."""
    files = [source.resolve()]
    for path in files:
        names = re.findall(r'#include "(.+)"', path.read_text("utf-8"))
        files += sorted({(path.parent / name).resolve() for name in names} - set(files))
    return "".join(path.read_text("utf-8") for path in files)


def _compile(command: list[str], source: Path) -> Path:
    """Compile one C file with a compiler's `command`, and return the object file.

    The object is named by a hash of all that it depends on, so an unchanged source is not compiled again.
    """
    dependencies = repr([command, _text_with_includes(source)])
    target = _OBJECTS / f"{hashlib.sha256(dependencies.encode()).hexdigest()[:20]}.o"
    if not target.exists():
        unfinished = target.with_suffix(f".{os.getpid()}")
        _run_compiler([*command, "-c", source, "-o", unfinished])
        unfinished.replace(target)
    return target


def _declarations() -> str:
    """Return the C declarations that cffi binds: those of every header that has a `.c` file of the same name.

    cffi has no preprocessor, so each header follows those that it includes, and keeps no directive but its constants.
    """
    declarations: dict[Path, str] = {}

    def add(header: Path) -> None:
        if not header.with_suffix(".c").exists():
            return
        text = header.read_text("utf-8")
        for name in re.findall(r'#include "(.+)"', text):
            add((header.parent / name).resolve())
        declarations.setdefault(header, re.sub(r"(?m)^#(include|pragma).*|^KERNEL ", "", text))

    # Every other header uses the `Status` type of this one.
    add((sources.SOURCES / "common" / "machine.h").resolve())
    for header in sorted(sources.SOURCES.rglob("*.h")):
        add(header.resolve())
    return "".join(declarations.values())


def _clear(folder: Path) -> None:
    """Make the folder of builds if it is missing, and remove from it all that an earlier build wrote."""
    folder.mkdir(parents=True, exist_ok=True)
    libraries = [sources.library_file(folder, path) for path in sources.BUILDS]
    for file in (folder / sources.STAMP, folder / sources.FAILURE, folder / sources.BINDINGS, *libraries):
        file.unlink(missing_ok=True)


def _write_bindings(file: Path) -> None:
    """Write the Python module through which cffi knows the kernels' declarations."""
    ffi = cffi.FFI()
    ffi.cdef(_declarations())
    ffi.set_source("bindings", None)
    with contextlib.redirect_stdout(io.StringIO()):
        ffi.emit_python_code(str(file))


def build(folder: Path, flags: Sequence[str] = (), paths: Sequence[str] = sources.BUILDS) -> None:
    """Build the kernel `paths` that suit the compiler's target into `folder`, with further compiler `flags`."""
    compiler = find_compiler()
    target = _run_compiler([*compiler, "-dumpmachine"])
    flags_by_path = _X86_FLAGS if target.startswith("x86_64") else {"baseline": ""}
    for_windows = re.search("windows|mingw", target)
    system_flags = [] if for_windows else ["-fPIC"]
    system_libraries = [] if for_windows else ["-lm"]

    _clear(folder)
    _OBJECTS.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for path, path_flags in flags_by_path.items():
            if path not in paths:
                continue
            command = [*compiler, *_FLAGS.split(), *system_flags, *path_flags.split(), *flags]
            jobs = [pool.submit(_compile, command, source) for source in sorted(sources.SOURCES.rglob("*.c"))]
            objects = [job.result() for job in jobs]
            library = sources.library_file(folder, path)
            _run_compiler([*command, "-shared", *objects, "-o", library, *system_libraries])
    _write_bindings(folder / sources.BINDINGS)
    (folder / sources.STAMP).write_text(sources.source_stamp())


def build_if_possible(folder: Path) -> None:
    """Build the kernels into `folder`, or record there why that failed. Without kernels, Triptych works slowly."""
    try:
        build(folder)
    except BuildError as error:
        print(f"warning: the kernels were not built: {error}")
        _clear(folder)
        (folder / sources.FAILURE).write_text(str(error), "utf-8")


def main() -> None:
    """Build the kernels as the command line asks, with the compiler's warnings as errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=sources.BUILT, help="TRIPTYCH_KERNEL_FOLDER selects it later")
    parser.add_argument("--only", choices=sources.BUILDS, action="append", help="build these paths, and the baseline")
    parser.add_argument("--sanitize", action="store_true", help="with AddressSanitizer and UBSan")
    parser.add_argument("--flags", default="", help="more options for the compiler")
    options = parser.parse_args()
    flags = ["-Werror", *(_SANITIZER_FLAGS.split() if options.sanitize else ()), *shlex.split(options.flags)]
    try:
        build(options.folder, flags, ["baseline", *options.only] if options.only else sources.BUILDS)
    except BuildError as error:
        raise SystemExit(error) from None


if __name__ == "__main__":
    main()
