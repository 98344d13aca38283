"""The kernels of smoe's encoder against their references. Where they choose, near ties may fall either way."""

import operator

import numpy as np
import pytest
import torch
from references import assert_close, on_reference
from smoe_states import SHAPES, random_plane, random_samples

from triptych.codec.common.weights import find_checkpoint
from triptych.codec.smoe.bitstream.shapes import LISTED, SIZES, Family, fields_of
from triptych.codec.smoe.bitstream.symbols import PlaneSettings
from triptych.codec.smoe.encoder import on_torch
from triptych.codec.smoe.encoder.blocking import cut_blocks
from triptych.codec.smoe.encoder.codebook import codebook
from triptych.codec.smoe.encoder.filter_fit import filter_products
from triptych.codec.smoe.encoder.fitting import fit_free
from triptych.codec.smoe.encoder.leaves import Leaves
from triptych.codec.smoe.encoder.network import CpuNetwork
from triptych.codec.smoe.encoder.proposals import descend
from triptych.codec.smoe.encoder.quadtree import Aim, surroundings
from triptych.codec.smoe.encoder.rate_model import guessed_rates
from triptych.codec.smoe.encoder.source import planes_of
from triptych.models.smoe import mixture
from triptych.models.smoe.network import SmoeNetwork
from triptych.models.smoe.settings import SmoeSettings

BOUND = 1e-3
BOTH = operator.call, on_reference
each_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


def random_cells(side, count=67):
    """Some cells, and most of them as a list."""
    rng = np.random.default_rng(side)
    cells = cut_blocks(random_samples(rng, (side, side * count)), side, side)
    return cells, np.sort(rng.permutation(count)[: count - count // 8])


def assert_all_close(found, expected, share):
    for name, own in vars(expected).items():
        assert_close(getattr(found, name), own, share, floor=1)


@each_shape
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_planes_from_any_view_of_pixels(build, shape, kind):
    pixels = np.random.default_rng(shape).integers(np.iinfo(kind).max + 1, size=(*shape[::-1], 4), dtype=kind)
    for plane in planes_of(pixels.swapaxes(0, 1)[..., :3]):
        assert_close(*(call(plane.__getitem__, np.s_[shape[0] // 3 :, :]) for call in BOTH), 1e-6, floor=255)


@each_shape
@pytest.mark.parametrize("kind", [np.uint8, np.float32])
def test_blocks_are_cut_and_shrunk(build, shape, kind):
    rng = np.random.default_rng(shape)
    samples = random_samples(rng, shape).astype(kind)
    for size, side in [(size, side) for size in SIZES for side in SIZES if side == size or 8 <= side < size]:
        whole = on_reference(cut_blocks, samples, size, side)
        which = rng.permutation(len(whole.means))[::2].copy()
        assert_all_close(cut_blocks(samples, size, side), whole, BOUND)
        assert_all_close(*(call(cut_blocks, samples, size, side, which) for call in BOTH), BOUND)


@each_shape
@pytest.mark.parametrize("inner", [False, True])
def test_surroundings(build, shape, inner):
    both = random_samples(np.random.default_rng(shape), (shape[0] + 1, shape[1]))
    aim = Aim(both[1:], both[1:], both[0] if inner else None)
    for size in SIZES:
        assert_close(*(call(surroundings, aim, size, 77) for call in BOTH), 1e-5)


@pytest.mark.parametrize("shape", [*SHAPES, (2, 1100)], ids=str)
def test_the_filters_normal_equations(build, shape):
    rng = np.random.default_rng(shape)
    bordered, original = random_samples(rng, np.add(shape, 6)), random_samples(rng, shape)
    assert_close(*(call(filter_products, bordered, original) for call in BOTH), 1e-5)


@pytest.mark.parametrize("family", LISTED)
def test_the_two_largest_sizes_may_share_a_codebook(family):
    for smaller, larger in zip(fields_of(family, 32), fields_of(family, 64), strict=True):
        assert np.array_equal(smaller.values, larger.values)


@pytest.mark.parametrize("side", SIZES[:-1])
@pytest.mark.parametrize("family", LISTED)
def test_codebooks_and_both_stages_of_their_search(build, family, side):
    found, expected = (call(codebook, family, side) for call in BOTH)
    for name in ("quadratics", "mixing", "edges", "spectra"):
        assert_close(getattr(found, name), getattr(expected, name), BOUND)

    (cells, which), unit = random_cells(side), 56 / side
    losses = np.random.default_rng(side).uniform(0, 2, len(found.fields)).astype(np.float32)
    shortlists = on_reference(expected.shortlist, cells, which, losses, unit)
    assert (found.shortlist(cells, which, losses, unit) == shortlists).mean() > 0.98
    assert np.array_equal(
        found.shortlist(cells, which[:1], losses, unit), found.shortlist(cells, which, losses, unit)[:1]
    )
    fits = found.fit(cells, which, shortlists, losses, unit)
    assert_all_close(fits, on_reference(expected.fit, cells, which, shortlists, losses, unit), BOUND)


@pytest.mark.parametrize("family", LISTED)
def test_the_search_loses_little_against_trying_every_entry(path, family):
    book, (cells, which), rates, unit = codebook(family, 16), random_cells(16, 24), guessed_rates()[16], 3.5
    losses, first = rates.of_entries(family, book.fields), np.zeros(len(book.fields), np.int64)
    every = np.arange(len(losses), dtype=np.int16)[:, None].repeat(4, 1)

    def gains(fits):
        return np.square(fits.coefficients / unit).sum(1) - fits.shape_losses

    best = [gains(book.fit(cells, first + cell, every, losses, unit)).max() for cell in which[:6]]
    assert 0.98 * sum(best) < gains(book.search(cells, which[:6], rates, unit)).sum() < 1.001 * sum(best)


@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("grid", [1, 5, 16])
def test_free_kernels_are_fitted(build, side, grid):
    cells, which = random_cells(side)
    centres = np.random.default_rng(grid).uniform(-0.1, 1.1, (len(which), 4, 2)).astype(np.float32)
    assert_all_close(*(call(fit_free, cells, which, centres, grid) for call in BOTH), BOUND)


@pytest.mark.parametrize("unit", [0.05, 3.0, 30.0])
def test_leaves_take_the_best_offer(build, unit):
    (cells, which), rates, rng = random_cells(8), guessed_rates()[8], np.random.default_rng(0)
    predicted = rng.normal(cells.means, 5).astype(np.float32)
    previous = random_plane(rng, (16, 8 * 40), PlaneSettings(8, 8, 2.0, 128, 9)).tiles[0]
    previous.means[5 : 5 + len(cells.means)] = rng.normal(cells.means, 0.4 * unit)
    offers = {family: codebook(family, 8).search(cells, which, rates, unit) for family in LISTED}
    offers[Family.FREE] = fit_free(cells, which, rng.random((len(which), 4, 2), np.float32), 12)

    def chosen():
        leaves = Leaves.flat(cells, predicted, unit, rates)
        leaves.offer_kept(cells, previous, 5)
        for family, fits in offers.items():
            leaves.offer(family, which, fits, rates)
        return leaves

    found, expected = chosen(), on_reference(chosen)
    assert_close(found.losses, expected.losses, 1e-4)
    for name in ("families", "fields", "coefficients"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))


def own_checkpoint(filters, normalise):
    torch.manual_seed(0)
    return SmoeNetwork(SmoeSettings(filters, (17, 5), normalise)).checkpoint()


@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("kind", ["default", "realtime", ((), False), ((3, 9), True), ((8, 10), False)], ids=str)
def test_any_network_gives_what_its_torch_module_gives(path, kind, side):
    checkpoint = find_checkpoint("smoe", None, kind) if isinstance(kind, str) else own_checkpoint(*kind)
    settings, (cells, which) = checkpoint.parse_settings(SmoeSettings), random_cells(side, 19)
    expected = on_torch.load_network(checkpoint, settings, "cpu")(cells, which)
    assert_close(CpuNetwork(checkpoint, settings)(cells, which), expected, 1e-4)


@pytest.mark.parametrize("side", [8, 16])
def test_descent_takes_the_same_first_steps_and_gains_as_much(build, side):
    cells, which = random_cells(side)
    start = np.random.default_rng(side).uniform(0.1, 0.9, (len(which), 4, 2)).astype(np.float32)
    assert_close(*(call(descend, start, cells, which, 2) for call in BOTH), BOUND)

    def error(centres):
        blocks = torch.from_numpy(cells.whole(which))
        return float((mixture.fit(torch.from_numpy(centres), blocks) - blocks).square().sum())

    found, expected = (error(call(descend, start, cells, which, 30)) for call in BOTH)
    assert found == pytest.approx(expected, rel=0.01)
    assert found < 0.8 * error(start)
