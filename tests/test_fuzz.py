import pytest
from fuzz import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
def test_mutated_files_give_a_result_or_a_clear_error(target):
    assert not fuzz(target, 100)[0]


@pytest.mark.slow
def test_two_thousand_mutated_raws_come_back():
    assert not fuzz("packing", 2000)[0]
