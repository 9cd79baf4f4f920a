import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, strategies as st
from phantoms import PLAIN, RATES, bump, centred_grid, distance, head
from scipy import ndimage

import knownbrain as kb
from knownbrain.fields.local_sums import Blocks
from knownbrain.fields.numerics.krylov import BiCGStab
from knownbrain.fields.numerics.lattice import Lattice, zeros
from knownbrain.fields.numerics.multigrid import Multigrid, apply_operator


def poisson(mask, weights):
    lattice = Lattice.around(mask)
    weights = np.array(weights, np.float32)
    diagonals = lattice.pack_each([mask * 2 * weights.sum()])
    multigrid = Multigrid(lattice, weights, diagonals)
    return (
        lattice,
        lambda x, out: lattice.run(apply_operator, weights, diagonals[0], x, out),
        lambda rhs, out: multigrid.cycle(0, rhs, out),
    )


@given(st.tuples(*[st.integers(1, 21)] * 3), st.floats(0.02, 1), st.integers(0, 10**6))
def test_any_mask_is_solved_as_its_box_would_be(shape, density, seed):
    random = np.random.default_rng(seed)
    mask, weights = random.random(shape) < density, random.uniform(0.05, 1, 3)
    expected = mask * random.standard_normal(shape)
    rhs = mask * sum(
        w * ndimage.correlate1d(expected, [-1, 2, -1], n, mode="constant")
        for n, w in enumerate(weights)
    )
    lattice, apply, cycle = poisson(mask, weights)
    x = zeros(lattice.size)
    BiCGStab(x.shape).solve(apply, cycle, lattice.pack(rhs), x, tolerance=1e-6, max_steps=50)
    np.testing.assert_allclose(lattice.unpack(x), expected, atol=1e-3)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.5, 0.5, 0.5), (0.5, 0.5, 3), (2, 0.5, 0.5)])
def test_iterations_do_not_grow_with_size_or_anisotropy(spacing):
    mask = distance(centred_grid([round(48 / h) for h in spacing], spacing)) < 22
    lattice, apply, cycle = poisson(mask, 1 / np.square(spacing))
    x = zeros(lattice.size)
    done = BiCGStab(x.shape).solve(apply, cycle, lattice.pack(mask), x, tolerance=1e-3, max_steps=7)
    assert done.residual <= 1e-3


def forward(threads):
    image, labels = head(centred_grid((72, 80, 68), (0.5, 0.5, 0.5)))
    return (
        kb.simulate_atrophy(image, seg=labels, rates=RATES, threads=threads).scans[1].forward.data
    )


def test_threads_change_no_bit_and_callers_may_use_their_own():
    alone = forward(1)
    with ThreadPoolExecutor(3) as pool:
        for field in [forward(2), *pool.map(forward, [2, 2, 2])]:
            np.testing.assert_array_equal(field, alone)


def least_jacobian():
    return kb.jacobian(bump(PLAIN)).data.min()


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_a_forked_child_can_go_on_working():
    expected = least_jacobian()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(least_jacobian).get(timeout=120) == expected


@pytest.mark.parametrize("sigma_mm", [0.1, 3, 40])
def test_blocks_are_smoothed_as_by_scipy(sigma_mm):
    blocks = Blocks(grid := centred_grid((13, 9, 11), (1, 2, 3)), 1)
    values = np.random.default_rng(0).normal(size=blocks.shape)
    expected = ndimage.gaussian_filter(values, sigma_mm / grid.spacing[::-1], mode="constant")
    assert blocks.smoothed(values, sigma_mm) == pytest.approx(expected, abs=1e-14)
