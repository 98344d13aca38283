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
_AVX2 = "-mavx2 -mfma -mbmi2"
_X86_FLAGS = {"baseline": "", "avx2": _AVX2, "avx512": f"{_AVX2} -mavx512f -mavx512bw -mavx512dq -mavx512vl"}
_SANITIZERS = "-O1 -g1 -DSANITIZED -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
_OBJECTS = Path(__file__).parents[1] / "build" / "objects"


class BuildError(Exception):
    pass


def _run(command: Sequence[str | Path]) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise BuildError(f"the C compiler failed\n{result.stderr}")
    return result.stdout


def find_compiler() -> list[str]:
    """The one that `CC` names; or else Python's own, or any that takes GCC's options."""
    named = os.environ.get("CC")
    for command in [named] if named else [sysconfig.get_config_var("CC"), "cc", "gcc", "clang"]:
        if command and shutil.which(shlex.split(command)[0]):
            return shlex.split(command)
    raise BuildError("no C compiler was found")


def _with_includes(source: Path) -> str:
    found = [source.resolve()]
    for path in found:
        names = re.findall(r'#include "(.+)"', path.read_text("utf-8"))
        found += sorted({(path.parent / name).resolve() for name in names} - set(found))
    return "".join(path.read_text("utf-8") for path in found)


def _compile(command: list[str], source: Path) -> Path:
    """Objects are named by all that they depend on, so only what has changed is compiled again."""
    target = _OBJECTS / f"{hashlib.sha256(repr([command, _with_includes(source)]).encode()).hexdigest()[:20]}.o"
    if not target.exists():
        _run([*command, "-c", source, "-o", part := target.with_suffix(f".{os.getpid()}")])
        part.replace(target)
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
    folder.mkdir(parents=True, exist_ok=True)
    libraries = [sources.library_file(folder, path) for path in sources.BUILDS]
    for file in (folder / sources.STAMP, folder / sources.FAILURE, folder / sources.BINDINGS, *libraries):
        file.unlink(missing_ok=True)


def build(folder: Path, flags: Sequence[str] = (), paths: Sequence[str] = sources.BUILDS) -> None:
    compiler = find_compiler()
    machine = _run([*compiler, "-dumpmachine"])
    by_path = _X86_FLAGS if machine.startswith("x86_64") else {"baseline": ""}
    unix = [] if re.search("windows|mingw", machine) else ["-fPIC", "-lm"]
    _clear(folder)
    _OBJECTS.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for path in (path for path in by_path if path in paths):
            command = [*compiler, *_FLAGS.split(), *unix[:1], *by_path[path].split(), *flags]
            objects = [pool.submit(_compile, command, source) for source in sorted(sources.SOURCES.rglob("*.c"))]
            library = sources.library_file(folder, path)
            _run([*command, "-shared", *(each.result() for each in objects), "-o", library, *unix[1:]])
    ffi = cffi.FFI()
    ffi.cdef(_declarations())
    ffi.set_source("bindings", None)
    with contextlib.redirect_stdout(io.StringIO()):
        ffi.emit_python_code(str(folder / sources.BINDINGS))
    (folder / sources.STAMP).write_text(sources.source_stamp())


def build_if_possible(folder: Path) -> None:
    """Without kernels the package still works, and says why it is slow."""
    try:
        build(folder)
    except BuildError as error:
        print(f"warning: the kernels were not built: {error}")
        _clear(folder)
        (folder / sources.FAILURE).write_text(str(error), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=sources.BUILT, help="TRIPTYCH_KERNEL_FOLDER selects it later")
    parser.add_argument("--only", choices=sources.BUILDS, action="append", help="build these paths, and the baseline")
    parser.add_argument("--sanitize", action="store_true", help="with AddressSanitizer and UBSan")
    parser.add_argument("--flags", default="", help="more options for the compiler")
    options = parser.parse_args()
    flags = ["-Werror", *(_SANITIZERS.split() if options.sanitize else ()), *shlex.split(options.flags)]
    try:
        build(options.folder, flags, ["baseline", *options.only] if options.only else sources.BUILDS)
    except BuildError as error:
        raise SystemExit(error) from None


if __name__ == "__main__":
    main()
