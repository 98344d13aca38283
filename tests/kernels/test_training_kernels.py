"""Training's convolutions against torch's."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from references import assert_close
from torch.nn import functional

from triptych.training.winograd import convolve

SIDES = st.integers(3, 14)
WIDTHS = st.sampled_from([1, 6, 16, 24, 34, 48, 80])


@given(st.integers(1, 3), SIDES, SIDES, WIDTHS, WIDTHS, st.integers(0, 1))
def test_a_convolution_and_its_gradients(build, batch, rows, columns, inputs, outputs, padding):
    generator = torch.Generator().manual_seed(rows * columns)
    features = torch.randn(batch, inputs, rows, columns, generator=generator, requires_grad=True)
    weight = torch.randn(outputs, inputs, 3, 3, generator=generator, requires_grad=True)
    results = []
    for function in (convolve, functional.conv2d):
        output = function(features, weight, padding=padding)
        results.append([output, *torch.autograd.grad(output.square().sum(), (features, weight))])
    for found, expected in zip(*results, strict=True):
        assert_close(found.detach().numpy(), expected.detach().numpy(), 1e-4)
