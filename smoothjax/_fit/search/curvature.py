"""Uses of the loss's Hessian: Newton's step, standard errors, and finding the parameters that have none."""

import numpy as np

from ..record import Mask, Square, Uncertainty
from ..space import Point

# A coordinate is not identified if its squared loading on the flat directions exceeds their eigenvalue floor. This
# caps that limit, so that a large floor from a noisy Hessian cannot excuse a coordinate with a real share in one.
_MAX_FLAT_LOADING = 0.05
# A log or logit with no curvature at all is at a boundary beyond this size (a factor of 3 million), where underflow
# can explain it. Nearer to zero, the loss is taken not to depend on it.
_EXTREME_LOG = 15


def standardised(hessian: Square) -> tuple[Point, Point, Square]:
    """Scales, and the eigenvalues and eigenvectors of the Hessian on them, which do not depend on units."""
    diagonal = np.abs(hessian.diagonal())
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(hessian * scales * scales[:, None])
    return scales, values, vectors


def whitening(hessian: Square, floor: float) -> Square:
    """Columns along which the loss has curvature one, or minus one. `basis @ basis.T` inverts a proper Hessian."""
    scales, values, vectors = standardised(hessian)
    return scales[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))


def uncertainty_from(information: Square, at_boundary: Mask, floor: float) -> Uncertainty:
    """Invert the information. Coordinates in a flat direction, of eigenvalue under `floor`, are not identified."""
    inside = np.flatnonzero(~at_boundary)
    scales, values, vectors = standardised(information[inside[:, None], inside])
    flat = values < floor
    cov, not_identified = np.zeros_like(information), np.zeros(len(information), bool)
    basis = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
    cov[inside[:, None], inside] = basis @ basis.T
    not_identified[inside] = has_share_in(vectors[:, flat], floor)
    return Uncertainty(cov, at_boundary, not_identified, np.zeros_like(at_boundary))


def has_share_in(directions: np.ndarray, floor: float) -> Mask:
    """Which coordinates move along some of these orthonormal columns."""
    return (directions**2).sum(axis=1) > min(floor, _MAX_FLAT_LOADING)


def on_boundary(z: Point, curvatures: Point, bounded: Mask, least: float | Point) -> Mask:
    """Which bounded coordinates are at the edge of their range, where the loss flattens out in a log or logit.

    A coordinate in which the loss is flat everywhere is unidentified instead.
    """
    return bounded & (np.abs(curvatures) < least) & ((curvatures != 0) | (np.abs(z) > _EXTREME_LOG))
