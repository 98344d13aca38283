"""The rules of the tree: who may import whom, what is packaged, and what is shipped."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from samples import ROOT

from triptych import checkpoints
from triptych.formats.checkpoint import read_checkpoint

ORDER = ["cli", "training", "evaluation", "batch", "codec", "kernels", "models", "formats", "base", "checkpoints"]
#: What each folder of `codec` may import from the others, beside `common` and `entropy`.
MAY_IMPORT = {"rawmeta": [], "slic": [], "smoe": [], "cameras": [], "entropy": [], "pack": ["rawmeta", "cameras"]}
#: The one exception: it offers the pack's functions under their public names, and imports them lazily.
PACK_EXPORTS = Path("codec/rawmeta/__init__.py")
SOURCES = [
    path.relative_to(ROOT)
    for folder in ORDER
    for path in sorted((ROOT / folder).rglob("*.py"))
    if "built" not in path.parts
]


def imports(path):
    """Each import as its parts; the project's own start with an empty one."""
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = ["", *path.parts[: len(path.parts) - node.level]] if node.level else []
            yield from (
                [*start, *(node.module or "").split(".")[: 9 * bool(node.module)], each.name] for each in node.names
            )


def test_imports_point_down_and_no_codec_imports_another():
    for path in SOURCES:
        for parts in imports(path):
            assert parts[0] != "triptych", f"{path} must use a relative import"
            assert parts[0] != "torch" or not {"formats", "kernels", "bitstream"} & set(path.parts), path
            assert (path.parts[0], parts[0]) != ("models", "constriction"), path
            if parts[0] == "":
                assert ORDER.index(parts[1]) >= ORDER.index(path.parts[0]), (path, parts)
                if "bitstream" in path.parts:
                    assert not {"encoder", "api"} & set(parts[:-1]), (path, parts)
                if path.parts[0] == parts[1] == "codec" and path.parts[1] in MAY_IMPORT and path != PACK_EXPORTS:
                    assert parts[2] in {path.parts[1], "common", "entropy", *MAY_IMPORT[path.parts[1]]}, (path, parts)


def test_only_the_camera_codings_name_sonys():
    for path in SOURCES:
        assert "cameras" in path.parts or "arw2" not in (ROOT / path).read_text().lower(), path


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["triptych", *path.parent.parts]) for path in SOURCES}


@pytest.mark.parametrize("entry", checkpoints.registry(), ids=lambda entry: entry.file)
def test_shipped_checkpoints_are_trained_small_and_described(entry):
    checkpoint = read_checkpoint(entry.path, entry.codec)
    assert checkpoint.hash.hex() == entry.hash
    assert checkpoint.steps > 1000
    assert entry.path.stat().st_size < 10_000_000
    assert entry.hash in (checkpoints.FOLDER / f"{entry.codec}.md").read_text()


def test_coding_on_a_cpu_does_not_load_torch(here):
    script = """if True:
        import sys
        from triptych.cli import rawmeta, slic, smoe
        for program, file, lines in (
            (rawmeta, "meta.bin", ["encode photo.dng photo.jpg -q 20", "decode photo.jpg meta.bin back.dng"]),
            (rawmeta, "meta.bin", ["encode photo.dng photo.jpg --lossless -f", "verify meta.bin"]),
            (slic, "photo.slic", ["compress photo.png --bpp 1", "decompress photo.slic back.png"]),
            (smoe, "photo.smoe", ["encode photo.png", "encode photo.png -e 1 -f", "decode photo.smoe b.png"]),
        ):
            for line in (*lines, "--help", "train --help", f"info {file}", f"verify --quick {file}"):
                assert not program.main(line.split(), standalone_mode=False)
                assert "torch" not in sys.modules, line
    """
    subprocess.run([sys.executable, "-c", script], check=True)
