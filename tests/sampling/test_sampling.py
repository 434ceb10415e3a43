import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchstrat.learning.allocation import round_counts, safe_counts
from torchstrat.learning.stiefel import cosine_frame, retract
from torchstrat.runtime.devices import CPU
from torchstrat.sampling.design import Block
from torchstrat.sampling.hyperplanes import Conditioned
from torchstrat.sampling.latin import latin_normals
from torchstrat.sampling.normals import Stream, bits_to_normals, integer_dtype, normal_cdf
from torchstrat.sampling.rotation import Rotation
from torchstrat.sampling.sobol import MAX_LENGTH, Sobol
from torchstrat.sampling.strata import Grid, equiprobable_edges

F64 = torch.float64
DTYPES = [torch.float32, F64]
seeds = st.integers(0, 2**32)


def normals(*shape, seed=0):
    return Stream(seed, ()).normals(*shape, dtype=F64)


def passes(sample, law):
    return stats.kstest(sample.double().numpy(), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("dtype", DTYPES)
def test_normals_are_normal_and_finite(dtype):
    assert passes(Stream(0, ()).normals(600_000, dtype=dtype), stats.norm)
    limits = torch.iinfo(integer_dtype(dtype))
    ends = torch.tensor([limits.min, limits.max], dtype=integer_dtype(dtype))
    low, high = bits_to_normals(ends, torch.empty(2, dtype=dtype))
    assert 5.2 < high == -low < 9


@pytest.mark.parametrize("edges", [[-0.5, 1.0], [-9.0, 8.0], equiprobable_edges(3).tolist()])
@pytest.mark.parametrize("count", [1, 2])
def test_law_within_a_stratum(edges, count):
    grid, bounds = Grid(torch.tensor(edges, dtype=F64), count), [-math.inf, *edges, math.inf]
    frame = retract(normals(4, 4))
    for cell in range(grid.cells):
        uniforms = Stream(1, (cell,)).uniforms(3000, count, dtype=F64)
        batch = Conditioned(normals(3000, 4, seed=cell), frame[:, :count], None)
        build, _ = batch.place(grid.coordinates(torch.full((3000,), cell), uniforms))
        coordinates = build(slice(None)) @ frame
        for axis, level in enumerate(divmod(cell, 3)[-count:]):
            assert passes(coordinates[:, axis], stats.truncnorm(*bounds[level : level + 2]))
        assert passes(coordinates[:, count:].flatten(), stats.norm)
        assert (coordinates.T.corrcoef() - torch.eye(4)).abs().max() < 4.5 / 3000**0.5


def test_law_on_a_face():
    grid, frame = Grid(torch.tensor([-0.5, 1.0], dtype=F64), 2), retract(normals(4, 4))
    face = int(((grid.faces.sides[0] == 3) & (grid.faces.axis == 1)).nonzero())
    uniforms = Stream(1, ()).uniforms(3000, 2, dtype=F64)
    batch = Conditioned(normals(3000, 4), frame[:, :2], None)
    build, _ = batch.place(grid.face_coordinates(torch.full((3000,), face), uniforms))
    coordinates = build(slice(None)) @ frame
    assert torch.allclose(coordinates[:, 1], torch.tensor(-0.5, dtype=F64))
    assert passes(coordinates[:, 0], stats.truncnorm(-0.5, 1.0))
    assert passes(coordinates[:, 2:].flatten(), stats.norm)


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=50), st.integers(100, 10**7))
def test_counts_add_up_and_follow_the_shares(std, draws):
    std = torch.tensor(std, dtype=F64)
    counts = safe_counts(torch.full_like(std, 1 / len(std)), std, draws)
    assert counts.sum() == draws and counts.min() >= 2
    shares = std + 1
    assert (round_counts(shares, draws) - draws * shares / shares.sum()).abs().max() < 1 + 1e-5


def test_rounding_is_the_papers():
    assert round_counts(torch.tensor([0.26, 0.26, 0.26, 0.22]), 10).tolist() == [2, 3, 2, 3]


@given(seeds, st.integers(1, 4))
def test_the_retraction_is_orthonormal_and_continuous(seed, count):
    frame = cosine_frame(7, count)
    moved = retract(frame + 1e-6 * normals(7, count, seed=seed))
    assert torch.allclose(moved.T @ moved, torch.eye(count, dtype=F64))
    assert (moved - frame).norm() < 1e-4


@given(seeds, st.integers(1, 3), st.sampled_from([0, 100]), st.booleans())
def test_rotations_are_orthogonal_and_lead_with_the_directions(seed, count, limit, on_axes):
    eye = torch.eye(9, dtype=F64)
    directions = eye[:, :count] if on_axes else retract(normals(9, count, seed=seed))
    rotation = Rotation(directions, eye, limit)
    images = rotation(eye)
    assert torch.allclose(images @ images.T, eye) and torch.allclose(rotation.inverse(images), eye)
    assert torch.allclose((images[:count] @ directions).abs(), eye[:count, :count])


def one_in_each_cell(points):
    size = points.shape[-2]
    cells = (normal_cdf(points) * size).long().sort(-2).values
    return bool((cells == torch.arange(size)[:, None]).all())


@given(seeds, st.integers(1, 200))
def test_latin_hypercubes_fill_every_cell(seed, size):
    assert one_in_each_cell(latin_normals(Stream(seed, ()), 3, size, 4, F64).reshape(3, size, 4))


@given(seeds, st.integers(0, 12), st.integers(0, 1000))
def test_aligned_sobol_blocks_fill_every_cell(seed, bits, block):
    sobol = Sobol(Stream(seed, ()), 2, 6, 2**22, CPU, F64)
    assert one_in_each_cell(sobol.normals(slice(None), block << bits, 1 << bits))


def test_sobol_is_a_net_and_each_point_is_normal():
    points = Sobol(Stream(0, ()), 2000, 2, 64, CPU, F64).normals(slice(None), 0, 64)
    boxes = (normal_cdf(points) * 8).long() @ torch.tensor([8, 1])
    assert (boxes.sort(1).values == torch.arange(64)).all()
    woven = Sobol(Stream(0, ()), 2000, 2, 64, CPU, F64, True).normals(slice(None), 0, 64)
    assert passes(points[:, 5, 1], stats.norm) and passes(woven[:, 5, 1], stats.norm)


def test_a_longer_sobol_sequence_extends_a_shorter_one():
    short, long = (Sobol(Stream(0, ()), 2, 9, n, CPU, F64) for n in (256, MAX_LENGTH))
    assert torch.equal(
        short.normals(slice(None), 128, 128), long.normals(slice(None), 0, 256)[:, 128:]
    )


@given(st.integers(1, 5), st.integers(0, 300), st.integers(1, 300), st.integers(1, 700))
def test_blocks_cover_each_point_once_in_order(count, start, size, rows):
    pieces, left = [], [Block(range(count), start, size)]
    while left:
        piece, left[:1] = left[0].cut(rows)
        pieces.append(piece)
    assert all(len(which) * length <= rows and at % length == 0 for which, at, length in pieces)
    seen = [(r, i) for which, at, length in pieces for r in which for i in range(at, at + length)]
    assert seen == [(r, i) for r in range(count) for i in range(start, start + size)]
