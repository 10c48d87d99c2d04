"""Whether a symmetric matrix curves downwards on a subspace, and in which direction."""

from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, largest

_MOST_DENSE = 400  # columns; above them a sparse factorisation is quicker than eigenvalues
_RANK = 1e-10  # a smaller singular value of the unit normals is a redundant one
_SOFTNESS = 1e-7  # the normals enter the sparse matrix as a penalty with the inverse of it
_INVERSE_ITERATIONS = 50  # each shrinks the error by a tenth or more


def negative_curvature(hessian: Any, normals: Any, noise: float) -> Array | None:
    """A direction d with normals @ d = 0 and d' H d < -noise |d|^2, or None if there is none.

    Both matrices are sparse. The norm is that in which no entry of H is above 1, so that a steep
    variable cannot hide a flat one.
    """
    from scipy import sparse

    scale = np.ones(hessian.shape[0])
    if not (hessian.nnz and largest(hessian.data)):
        return None
    for _ in range(8):  # Ruiz's equilibration
        peaks = abs(hessian).max(axis=0).toarray().ravel()
        factors = 1 / np.sqrt(np.where(peaks > 0, peaks, 1.0))
        stretch, scale = sparse.diags_array(factors), scale * factors
        hessian = stretch @ hessian @ stretch
    # A variable without curvature takes the unit of its neighbours in the rows.
    if normals.shape[0] and not peaks.all():
        sizes = abs(normals) @ np.where(peaks > 0, scale, 0.0)
        pulls = abs(normals).T @ np.where(sizes > 0, 1 / np.where(sizes > 0, sizes, 1.0), 0.0)
        scale = np.where((peaks > 0) | (pulls == 0), scale, 1 / np.where(pulls > 0, pulls, 1.0))
    normals = sparse.csr_array(normals @ sparse.diags_array(scale))
    norms = np.sqrt(normals.multiply(normals).sum(axis=1))
    normals = sparse.diags_array(1 / norms[norms > 0]) @ normals[norms > 0]
    lowest = _by_eigenvalues if len(scale) <= _MOST_DENSE else _by_inertia
    direction = lowest(hessian, normals, noise)
    return None if direction is None else direction * scale


def _by_eigenvalues(hessian: Any, normals: Any, noise: float) -> Array | None:
    basis = np.eye(hessian.shape[0])
    if normals.shape[0]:
        _, singular, turn = np.linalg.svd(normals.toarray())
        basis = turn[np.count_nonzero(singular > _RANK) :].T
    values, vectors = np.linalg.eigh(basis.T @ (hessian @ basis))
    return basis @ vectors[:, 0] if values.size and values[0] < -noise else None


def _by_inertia(hessian: Any, normals: Any, noise: float) -> Array | None:
    """[[H + s I, A'], [A, -e I]] has one negative pivot a row of A if H + s I is positive there.

    The least such s, to a factor of 10, is the shift for inverse iteration.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    from pyomo_ep.core.factorisation import fill_reducing_order

    n, m = hessian.shape[0], normals.shape[0]
    matrix = sparse.block_array([[hessian, normals.T], [normals, None]]) if m else hessian
    order = fill_reducing_order((matrix + sparse.eye_array(n + m)).tocsc(), n)
    shift, unpivoted = noise, {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    while True:
        diagonal = sparse.diags_array(np.append(np.full(n, shift), np.full(m, -_SOFTNESS)))
        try:
            factors = splu(
                (matrix + diagonal).tocsr()[order][:, order].tocsc(), "NATURAL", **unpivoted
            )
            if np.count_nonzero(factors.U.diagonal() < 0) == m or shift > n:
                break
        except RuntimeError:  # exactly singular
            pass
        shift *= 10
    if shift == noise:
        return None
    vector = np.random.default_rng(0).normal(size=n + m)
    for _ in range(_INVERSE_ITERATIONS):
        vector[n:] = 0.0
        vector[order] = factors.solve(vector[order] / largest(vector))
    return vector[:n] / largest(vector[:n])
