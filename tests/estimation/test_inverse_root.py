import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from micmap.estimation.linalg import inverse_root


@given(st.integers(1, 130), st.integers(0, 9))
def test_its_products_invert_the_matrix(size, seed):
    rows = np.random.default_rng(seed).normal(size=(size, 2 * size + 5))
    root = inverse_root(rows @ rows.T, 1e-12)
    np.testing.assert_allclose(root @ root.T @ rows @ rows.T, np.eye(size), atol=1e-8)


def test_what_rounding_leaves_negative_gets_a_huge_finite_variance():
    root = inverse_root(np.diag([4.0, -1e-9]), 1e-12)
    np.testing.assert_allclose(root @ root.T, np.diag([0.25, 1e12]))
