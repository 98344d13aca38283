"""The kernels of smoe's encoder against their references. Where they choose, near ties may fall either way."""

import operator

import numpy as np
import pytest
import torch
from references import assert_close, on_reference
from smoe_states import SHAPES, random_plane, random_samples

from triptych.codec.common.weights import find_checkpoint
from triptych.codec.smoe.bitstream.shapes import CODEBOOK_FAMILIES, SIZES, Family, parameter_ranges
from triptych.codec.smoe.bitstream.symbols import PlaneSettings
from triptych.codec.smoe.encoder import on_torch
from triptych.codec.smoe.encoder.blocking import cut_blocks
from triptych.codec.smoe.encoder.codebook import get_codebook
from triptych.codec.smoe.encoder.filter_fit import normal_equations
from triptych.codec.smoe.encoder.fitting import fit_free
from triptych.codec.smoe.encoder.leaves import BestLeaves
from triptych.codec.smoe.encoder.network import CpuNetwork
from triptych.codec.smoe.encoder.proposals import descend
from triptych.codec.smoe.encoder.quadtree import BandSamples, estimate_predicted_means
from triptych.codec.smoe.encoder.rate_model import initial_cost_model
from triptych.codec.smoe.encoder.source import picture_planes
from triptych.models.smoe import mixture
from triptych.models.smoe.network import SmoeNetwork
from triptych.models.smoe.settings import SmoeSettings

BOUND = 1e-3
BOTH = operator.call, on_reference
for_all_shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def random_cells(side, count=67):
    """Some cells, and most of them as a list."""
    rng = np.random.default_rng(side)
    cells = cut_blocks(random_samples(rng, (side, side * count)), side, side)
    return cells, np.sort(rng.permutation(count)[: count - count // 8])


def assert_all_close(found, expected, share):
    for name, array in vars(expected).items():
        assert_close(getattr(found, name), array, share, floor=1)


@for_all_shapes
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_planes_from_any_view_of_pixels(build, shape, kind):
    pixels = np.random.default_rng(shape).integers(np.iinfo(kind).max + 1, size=(*shape[::-1], 4), dtype=kind)
    for plane in picture_planes(pixels.swapaxes(0, 1)[..., :3]):
        assert_close(*(call(plane.__getitem__, np.s_[shape[0] // 3 :, :]) for call in BOTH), 1e-6, floor=255)


@for_all_shapes
@pytest.mark.parametrize("kind", [np.uint8, np.float32])
def test_blocks_are_cut_and_shrunk(build, shape, kind):
    rng = np.random.default_rng(shape)
    samples = random_samples(rng, shape).astype(kind)
    for size, side in [(size, side) for size in SIZES for side in SIZES if side == size or 8 <= side < size]:
        whole = on_reference(cut_blocks, samples, size, side)
        indices = rng.permutation(len(whole.means))[::2].copy()
        assert_all_close(cut_blocks(samples, size, side), whole, BOUND)
        assert_all_close(*(call(cut_blocks, samples, size, side, indices) for call in BOTH), BOUND)


@for_all_shapes
@pytest.mark.parametrize("has_row_above", [False, True])
def test_predicted_means_are_estimated_alike(build, shape, has_row_above):
    both = random_samples(np.random.default_rng(shape), (shape[0] + 1, shape[1]))
    band = BandSamples(both[1:], both[1:], both[0] if has_row_above else None)
    for size in SIZES:
        assert_close(*(call(estimate_predicted_means, band, size, 77) for call in BOTH), 1e-5)


@pytest.mark.parametrize("shape", [*SHAPES, (2, 1100)], ids=str)
def test_the_filters_normal_equations(build, shape):
    rng = np.random.default_rng(shape)
    bordered, original = random_samples(rng, np.add(shape, 6)), random_samples(rng, shape)
    assert_close(*(call(normal_equations, bordered, original) for call in BOTH), 1e-5)


@pytest.mark.parametrize("family", CODEBOOK_FAMILIES)
def test_the_two_largest_sizes_may_share_a_codebook(family):
    for smaller, larger in zip(parameter_ranges(family, 32), parameter_ranges(family, 64), strict=True):
        assert np.array_equal(smaller.values, larger.values)


@pytest.mark.parametrize("side", SIZES[:-1])
@pytest.mark.parametrize("family", CODEBOOK_FAMILIES)
def test_codebooks_and_both_stages_of_their_search(build, family, side):
    found, expected = (call(get_codebook, family, side) for call in BOTH)
    for name in ("quadratics", "mixing", "top_left_means", "spectra"):
        assert_close(getattr(found, name), getattr(expected, name), BOUND)

    cells, indices = random_cells(side)
    step = 56 / side
    entry_costs = np.random.default_rng(side).uniform(0, 2, len(found.parameters)).astype(np.float32)
    shortlists = on_reference(expected.shortlist, cells, indices, entry_costs, step)
    assert (found.shortlist(cells, indices, entry_costs, step) == shortlists).mean() > 0.98
    assert np.array_equal(
        found.shortlist(cells, indices[:1], entry_costs, step), found.shortlist(cells, indices, entry_costs, step)[:1]
    )
    fits = found.fit_shortlists(cells, indices, shortlists, entry_costs, step)
    assert_all_close(fits, on_reference(expected.fit_shortlists, cells, indices, shortlists, entry_costs, step), BOUND)


@pytest.mark.parametrize("family", CODEBOOK_FAMILIES)
def test_the_search_loses_little_against_trying_every_entry(path, family):
    book = get_codebook(family, 16)
    cells, indices = random_cells(16, 24)
    costs = initial_cost_model()[16]
    step = 3.5
    entry_costs, first = costs.shape_costs(family, book.parameters), np.zeros(len(book.parameters), np.int64)
    every = np.arange(len(entry_costs), dtype=np.int16)[:, None].repeat(4, 1)

    def gains(fits):
        return np.square(fits.coefficients / step).sum(1) - fits.shape_costs

    best = [gains(book.fit_shortlists(cells, first + cell, every, entry_costs, step)).max() for cell in indices[:6]]
    assert 0.98 * sum(best) < gains(book.search(cells, indices[:6], costs, step)).sum() < 1.001 * sum(best)


@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("grid", [1, 5, 16])
def test_free_kernels_are_fitted(build, side, grid):
    cells, indices = random_cells(side)
    centres = np.random.default_rng(grid).uniform(-0.1, 1.1, (len(indices), 4, 2)).astype(np.float32)
    assert_all_close(*(call(fit_free, cells, indices, centres, grid) for call in BOTH), BOUND)


@pytest.mark.parametrize("step", [0.05, 3.0, 30.0])
def test_leaves_take_the_best_family(build, step):
    cells, indices = random_cells(8)
    costs = initial_cost_model()[8]
    rng = np.random.default_rng(0)
    predicted = rng.normal(cells.means, 5).astype(np.float32)
    previous = random_plane(rng, (16, 8 * 40), PlaneSettings(8, 8, 2.0, 128, 9)).tiles[0]
    previous.means[5 : 5 + len(cells.means)] = rng.normal(cells.means, 0.4 * step)
    fits_by_family = {
        family: get_codebook(family, 8).search(cells, indices, costs, step) for family in CODEBOOK_FAMILIES
    }
    fits_by_family[Family.FREE] = fit_free(cells, indices, rng.random((len(indices), 4, 2), np.float32), 12)

    def chosen():
        leaves = BestLeaves.all_flat(cells, predicted, step, costs)
        leaves.try_skip(cells, previous, 5)
        for family, fits in fits_by_family.items():
            leaves.try_family(family, indices, fits, costs)
        return leaves

    found, expected = chosen(), on_reference(chosen)
    assert_close(found.costs, expected.costs, 1e-4)
    for name in ("families", "parameters", "coefficients"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))


def untrained_checkpoint(filters, normalise):
    torch.manual_seed(0)
    return SmoeNetwork(SmoeSettings(filters, (17, 5), normalise)).checkpoint()


@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("kind", ["default", "realtime", ((), False), ((3, 9), True), ((8, 10), False)], ids=str)
def test_any_network_gives_what_its_torch_module_gives(path, kind, side):
    checkpoint = find_checkpoint("smoe", None, kind) if isinstance(kind, str) else untrained_checkpoint(*kind)
    settings, (cells, indices) = checkpoint.parse_settings(SmoeSettings), random_cells(side, 19)
    expected = on_torch.load_network(checkpoint, settings, "cpu")(cells, indices)
    assert_close(CpuNetwork(checkpoint, settings)(cells, indices), expected, 1e-4)


@pytest.mark.parametrize("side", [8, 16])
def test_descent_takes_the_same_first_steps_and_gains_as_much(build, side):
    cells, indices = random_cells(side)
    start = np.random.default_rng(side).uniform(0.1, 0.9, (len(indices), 4, 2)).astype(np.float32)
    assert_close(*(call(descend, start, cells, indices, 2) for call in BOTH), BOUND)

    def error(centres):
        blocks = torch.from_numpy(cells.with_means(indices))
        return float((mixture.approximate_blocks(torch.from_numpy(centres), blocks) - blocks).square().sum())

    found, expected = (error(call(descend, start, cells, indices, 30)) for call in BOTH)
    assert found == pytest.approx(expected, rel=0.01)
    assert found < 0.8 * error(start)
