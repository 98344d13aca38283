"""A learnable lapped block transform that starts as a working one: a pre-filter, then the DCT."""

import math

import torch
from torch import Tensor, nn

from .device import full_precision
from .layers import depth_to_space, space_to_depth

#: Tran, Liang and Tu (2003) stretch the lowest odd frequency to make the synthesis bases smooth.
_LOW_FREQUENCY_STRETCH = 1.25


def dct_matrix(size: int) -> Tensor:
    """Return the orthonormal DCT-II of `size` points, as a matrix with one frequency in each row."""
    index = torch.arange(size, dtype=torch.float32)
    matrix = torch.cos(math.pi * (index[None] + 0.5) * index[:, None] / size) * math.sqrt(2 / size)
    matrix[0] /= math.sqrt(2)
    return matrix


def _block_basis(size: int) -> Tensor:
    """Return the two-dimensional DCT of a `size` x `size` block, one basis function a row, lowest frequency first."""
    index = torch.arange(size)
    order = (index[:, None] ** 2 + index[None] ** 2).flatten().argsort(stable=True)
    return torch.kron(dct_matrix(size), dct_matrix(size))[order]


def _initial_overlap(half: int) -> Tensor:
    """Return the matrix (half, half) with which the pre-filter starts training, for blocks of `2 * half` samples.

    It acts on the differences across a block edge, and is the matrix V of Tran, Liang and Tu (2003).
    """
    index = torch.arange(half, dtype=torch.float32) + 0.5
    dct4 = torch.cos(math.pi * index[None] * index[:, None] / half) * math.sqrt(2 / half)
    dct4[0] *= _LOW_FREQUENCY_STRETCH
    return (dct_matrix(half).T @ dct4).flip(0, 1)


def _filter_block_edges(planes: Tensor, overlap: Tensor) -> Tensor:
    """Mix the samples on both sides of every inner block edge of `planes` (batch, planes, H, W).

    `overlap` is a square matrix of half a block's side. It is applied to the differences between samples that mirror
    each other across an edge. Their sums do not change, so a flat picture stays flat.
    """
    half = len(overlap)
    identity = torch.eye(half, device=overlap.device, dtype=overlap.dtype)
    butterfly = torch.cat([torch.cat([identity, identity.flip(0)], 1), torch.cat([identity.flip(0), -identity], 1)])
    matrix = 0.5 * butterfly @ torch.block_diag(identity, overlap) @ butterfly
    if planes.shape[3] > 2 * half:
        inner = planes[..., half:-half].unflatten(3, (-1, 2 * half)).contiguous() @ matrix.T
        planes = torch.cat([planes[..., :half], inner.flatten(3), planes[..., -half:]], 3)
    if planes.shape[2] > 2 * half:
        inner = matrix @ planes[:, :, half:-half].unflatten(2, (-1, 2 * half))
        planes = torch.cat([planes[:, :, :half], inner.flatten(2, 3), planes[:, :, -half:]], 2)
    return planes


class LappedAnalysis(nn.Module):
    """The forward transform: a filter across block edges, then a linear transform of each block."""

    def __init__(self, size: int, coefficient_count: int) -> None:
        """Set up for blocks of `size` x `size` samples, each cut to its lowest `coefficient_count` frequencies."""
        super().__init__()
        self.size = size
        self.overlap = nn.Parameter(_initial_overlap(size // 2))
        self.basis = nn.Parameter(_block_basis(size)[1:coefficient_count].clone())

    def forward(self, planes: Tensor) -> Tensor:
        """Transform (batch, planes, H, W) into (batch, coefficients * planes, H / size, W / size).

        Channels are ordered by frequency and then by plane. The first coefficient is always the block's DC, and the
        others do not respond to it.
        """
        dc_basis = torch.full_like(self.basis[:1], 1 / self.size)
        basis = torch.cat([dc_basis, self.basis - self.basis.mean(1, keepdim=True)])
        with full_precision(planes):
            blocks = space_to_depth(_filter_block_edges(planes, self.overlap), self.size).permute(0, 2, 3, 1)
            coefficients = blocks.unflatten(3, (planes.shape[1], -1)) @ basis.T
        return coefficients.transpose(3, 4).flatten(3).permute(0, 3, 1, 2)


class LappedSynthesis(nn.Module):
    """The way back from `LappedAnalysis`. It starts as its inverse, but has weights of its own."""

    def __init__(self, size: int, coefficient_count: int) -> None:
        """Set up for blocks of `size` x `size` samples, each made from `coefficient_count` coefficients."""
        super().__init__()
        self.size = size
        self.overlap = nn.Parameter(_initial_overlap(size // 2).inverse().contiguous())
        self.basis = nn.Parameter(_block_basis(size)[1:coefficient_count].clone())

    def forward(self, coefficients: Tensor) -> Tensor:
        """Turn (batch, coefficients * planes, rows, columns) into (batch, planes, rows * size, columns * size)."""
        dc_basis = torch.full_like(self.basis[:1], 1 / self.size)
        basis = torch.cat([dc_basis, self.basis])
        by_plane = coefficients.permute(0, 2, 3, 1).unflatten(3, (len(basis), -1)).transpose(3, 4).contiguous()
        with full_precision(coefficients):
            blocks = (by_plane.flatten(0, 3) @ basis).reshape(*by_plane.shape[:3], -1).permute(0, 3, 1, 2)
            return _filter_block_edges(depth_to_space(blocks, self.size), self.overlap)
