"""AddressSanitizer must see an overrun of a kernel's working memory, despite the spare bytes around it."""

import shutil
import subprocess

import pytest

from triptych.kernels import sources

PROGRAM = """
#include "common/kernel.h"

int main(int count, char **arguments)
{
    Scratch scratch = {0};
    volatile float *values = scratch_alloc(&scratch, 5, sizeof(float));
    values[atoi(arguments[count - 1])] = 1;
    return scratch_free(&scratch);
}
"""


@pytest.mark.skipif(not shutil.which("gcc"), reason="there is no GCC")
def test_one_element_before_or_after_is_reported(tmp_path):
    (tmp_path / "overrun.c").write_text(PROGRAM)
    flags = ["-DSANITIZED", "-fsanitize=address", f"-I{sources.SOURCES}"]
    subprocess.run(["gcc", *flags, "overrun.c", "-o", "overrun"], cwd=tmp_path, check=True)

    def is_reported(index):
        result = subprocess.run([tmp_path / "overrun", str(index)], capture_output=True, text=True)
        return result.returncode != 0 and "use-after-poison" in result.stderr

    assert [is_reported(index) for index in (-1, 0, 4, 5)] == [True, False, False, True]
