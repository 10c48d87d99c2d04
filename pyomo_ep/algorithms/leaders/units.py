"""Units for a leader's problem, fitted to its coefficients so that the model's do not matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, clip, finite_or, largest, quiet

_NOISE = 1e-9  # a term so much smaller than the others in its row says nothing of sizes
_WIDTH_WEIGHT = 0.3  # bounds are often far wider than the values
_PRIOR_WEIGHT = 1e-3  # of the size 1, for unknowns that nothing else measures
_WIDEST_RANGE = 1e-12  # of the cost's terms; a smaller one is rounding error
_FITS = 3  # each weights the last one's outliers down


@dataclass(frozen=True)
class Units:
    """The sizes of the unknowns, of the rows and of the cost: powers of 2, so scaling is exact."""

    columns: Array
    rows: Array
    cost: float


def without_noise(v: Array, box: tuple[Array, Array]) -> Array:
    """With 0 for each value that is only what an iteration left of a 0."""
    return np.where(np.abs(v) > _NOISE * np.minimum(1.0, box[1] - box[0]), v, 0.0)


@quiet
def fitted_units(
    v: Array, box: tuple[Array, Array], gradient: Array, hessian: Any, rows: Array, slopes: Any
) -> Units:
    """Units at the point v, from the cost's derivatives and the rows' values and `slopes`.

    As in Curtis and Reid's scaling, the logarithms of the column sizes c and the row sizes r fit
    |slope[i, j]| c[j] = r[i] by least squares. The values v, the rows' constant terms, the widths
    of the box and the cost's Newton steps tie them to the model's magnitudes.
    """
    from scipy import sparse

    gradient, width = finite_or(gradient, 0.0), box[1] - box[0]
    matrix = sparse.vstack([slopes, sparse.csr_array(gradient[None])]).tocoo()
    m, n = matrix.shape
    bulk = abs(slopes) @ np.abs(v)
    constants = np.abs(finite_or(rows, 0.0) - slopes @ v)
    constants = np.append(np.where(constants > _NOISE * bulk, constants, 0.0), 0.0)
    entries = matrix.data != 0
    count = int(entries.sum())
    links = sparse.coo_array(
        (
            np.repeat([1.0, -1.0], count),
            (np.tile(np.arange(count), 2), np.append(matrix.col[entries], n + matrix.row[entries])),
        ),
        shape=(count, n + m),
    ).tocsr()
    anchors = [  # (first unknown, sizes, weight)
        (0, np.abs(v), 1.0),
        (0, np.abs(without_noise(gradient / hessian.diagonal(), box)), 1.0),
        (0, width, _WIDTH_WEIGHT),
        (n, constants, 1.0),
        (0, np.ones(n + m), _PRIOR_WEIGHT),
    ]
    places, targets, weights = [], [-np.log2(np.abs(matrix.data[entries]))], [np.ones(count)]
    for first, sizes, weight in anchors:
        known = np.flatnonzero((sizes > 0) & (sizes < np.inf))
        places.append(first + known)
        targets.append(np.log2(sizes[known]))
        weights.append(np.full(len(known), weight))
    design = sparse.vstack([links, sparse.eye_array(n + m, format="csr")[np.concatenate(places)]])
    logarithms = _robust_fit(design.tocsr(), np.concatenate(targets), np.concatenate(weights))
    columns = np.maximum(
        np.minimum(2 ** logarithms[:n], np.where(width > 0, width, np.inf)), abs(v)
    )
    columns = _power_of_two(columns)
    sizes = np.zeros(m)
    np.maximum.at(sizes, matrix.row, np.abs(matrix.data) * columns[matrix.col])
    # Midway between the steepest variable's terms and the flattest's, so that neither is lost.
    terms = columns * np.maximum(np.abs(gradient), abs(hessian) @ columns)
    least = terms[terms > _WIDEST_RANGE * largest(terms)].min(initial=np.inf)
    cost = _power_of_two(np.sqrt(np.array([least * largest(terms)])))[0]
    return Units(columns, _power_of_two(sizes[:-1]), float(cost))


def _robust_fit(design: Any, targets: Array, weights: Array) -> Array:
    """Nearly the least absolute deviations, by reweighted least squares."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    trust = weights**2
    for _ in range(_FITS):
        weighted = design.T @ diags_array(trust)
        factors = splu((weighted @ design).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        fit = factors.solve(weighted @ targets)
        trust = weights**2 / np.maximum(1.0, np.abs(design @ fit - targets))
    return fit


def _power_of_two(sizes: Array) -> Array:
    """1 where there is no size."""
    return 2 ** clip(np.round(finite_or(np.log2(sizes), 0.0)), -300, 300)
