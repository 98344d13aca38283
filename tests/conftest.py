import importlib

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from samples import photo, saved, shot

from triptych import kernels
from triptych.codec import rawmeta

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(params=kernels.available())
def path(request):
    """Runs a test on the reference and on every build that this machine can run. Its value is the path's name."""
    with kernels.using(request.param):
        yield request.param


@pytest.fixture(params=kernels.available()[1:])
def build(request):
    """Likewise, but on the builds alone: for tests that hold them against `kernels.using("reference")`."""
    with kernels.using(request.param) as library:
        yield library


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The working folder, with `photo.png` and `photo.dng` in it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photo.png").write_bytes(saved(photo()))
    (tmp_path / "photo.dng").write_bytes(rawmeta.dng_bytes(shot()[0]))
    return tmp_path


@pytest.fixture
def run(here, monkeypatch):
    """Run a command line, given as words or as one string, in this process, and check its exit code."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def invoke(line, code=0, stdin=None):
        program, *arguments = line.split() if isinstance(line, str) else map(str, line)
        main = importlib.import_module(f"triptych.cli.{program}").main
        result = CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.stderr
        return result

    return invoke


@pytest.fixture
def fails(run, here):
    """Check that a command gives one line with these words, exit code 1, and changes no file."""

    def contents():
        return {path: path.read_bytes() for path in here.rglob("*") if path.is_file()}

    def check(line, words):
        before, result = contents(), run(line, code=1)
        assert len(result.stderr.splitlines()) == 1, result.stderr
        assert words in result.stderr
        assert (result.stdout, contents()) == ("", before)

    return check
