"""Neighbours round a ring, and their derivatives, against NumPy's rolls."""

import jax
import numpy as np

from vqc._core.stencils import neighbours

OFFSETS = 1, 0, -1, -2


def test_neighbours_and_their_adjoint_are_rolls(rng):
    x, weights = rng.normal(size=(5, 3)), rng.normal(size=(4, 5))

    @jax.jit
    def found(x):
        shifted = jax.vmap(lambda column: neighbours(column, *OFFSETS), 1, 1)(x)
        back = jax.linear_transpose(lambda y: neighbours(y, *OFFSETS), weights[0])
        # Only some of the weights have a batch, and one neighbour is not used.
        adjoint = jax.vmap(lambda column: back([column, *weights[1:]])[0], 1, 1)(x)
        hessian = jax.hessian(lambda y: (own := neighbours(y, 1, 2, -1))[0] @ own[2])(weights[0])
        return shifted, adjoint, hessian

    shifted, adjoint, hessian = found(x)
    np.testing.assert_array_equal(shifted, [np.roll(x, -k, 0) for k in OFFSETS])
    others = sum(np.roll(each, k) for each, k in zip(weights[1:], OFFSETS[1:], strict=True))
    np.testing.assert_allclose(adjoint, np.roll(x, 1, 0) + others[:, None])
    np.testing.assert_array_equal(hessian, np.roll(np.eye(5), 2, 0) + np.roll(np.eye(5), -2, 0))
