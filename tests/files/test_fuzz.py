import pytest
from fuzz import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
def test_mutated_files_give_a_result_or_a_clear_error(target):
    assert not fuzz(target, 100)[0]
