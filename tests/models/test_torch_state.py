"""A caller's torch settings change none of our results, and stay as they were."""

import contextlib
import shutil
import threading

import pytest
import torch
from make_golden import GOLDEN
from samples import photo

from triptych import checkpoints
from triptych.codec import slic, smoe
from triptych.codec.common import devices
from triptych.models import torch_state
from triptych.models.device import choose_device
from triptych.models.torch_state import with_torch


@contextlib.contextmanager
def temporary_setting(read, write, value):
    before = read()
    write(value)
    try:
        yield
    finally:
        write(before)


def precision(owner, value):
    return temporary_setting(lambda: owner.fp32_precision, lambda new: setattr(owner, "fp32_precision", new), value)


def state():
    backends = torch.backends
    owners = backends, backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    modes = torch.is_autocast_enabled("cpu"), torch.is_inference_mode_enabled(), torch.is_grad_enabled()
    defaults = torch.get_default_dtype(), torch.get_default_device(), torch.get_rng_state().tolist()
    return [owner.fp32_precision for owner in owners], modes, defaults


STATES = {
    "autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
    "tf32": lambda: precision(torch.backends, "tf32"),
    "bfloat16": lambda: precision(torch.backends.mkldnn.matmul, "bf16"),
    "float64": lambda: temporary_setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "meta": lambda: torch.device("meta"),
}


def code_with_torch(folder):
    """Code a picture at efforts that use torch. Checkpoints are copied to `folder`, so that they are loaded anew."""
    slic_checkpoint = shutil.copy(GOLDEN / "own-slic.safetensors", folder)
    smoe_checkpoint = shutil.copy(checkpoints.shipped("smoe").path, folder)
    coded = slic.compress(photo(16, 32), effort=4, checkpoint=slic_checkpoint)
    blocks = smoe.encode(photo(16, 32), effort=4, profile="paper", checkpoint=smoe_checkpoint)
    return coded, slic.decompress(coded, checkpoint=slic_checkpoint).pixels.tolist(), blocks


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return code_with_torch(tmp_path_factory.mktemp("plain"))


@pytest.mark.parametrize("name", STATES)
def test_the_callers_state_neither_leaks_in_nor_changes(name, plain, tmp_path):
    outside = state()
    with STATES[name]():
        inside = state()
        assert code_with_torch(tmp_path) == plain
        assert with_torch("cuda", state)[0][1:3] == with_torch("cpu", state)[0][3:] == ["ieee", "ieee"]
        assert state() == inside
    assert state() == outside


def test_what_was_loaded_in_inference_mode_can_descend_later():
    with torch.inference_mode():
        first = slic.compress(photo(16, 16), effort=4)
    assert slic.compress(photo(16, 16), effort=4) == first


def test_mps_is_taken_only_when_asked_and_then_from_one_thread(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch_state, "_isolated_state", lambda device: contextlib.nullcontext())
    assert (choose_device("auto").type, devices.pick_device("auto", 1e20)) == ("cpu", "cpu")
    assert devices.pick_device("mps", 0) == "mps"
    seen = []
    callers = [threading.Thread(target=lambda: seen.append(with_torch("mps", threading.get_ident))) for _ in range(3)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    assert seen == [with_torch("mps", threading.get_ident)] * 3


def test_auto_takes_a_gpu_only_for_work_that_repays_it(monkeypatch):
    monkeypatch.setattr(devices, "_DRIVER_FILES", [__file__])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert [devices.pick_device("auto", products) for products in (1e9, 1e14)] == ["cpu", "cuda"]
