"""Uses of the loss's Hessian: preconditioning the search, standard errors, and finding parameters that have none."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..space import Point

Square = Float[np.ndarray, "n n"]
Mask = Bool[np.ndarray, " n"]

# The limits here are judgements, with no measurement on record.
# With more parameters no Hessian is taken. It would cost more than the fit, and so many are usually a network's
# weights, whose standard errors no one reads.
MAX_PARAMETERS = 100
# A coordinate is not identified if its squared loading on the flat directions exceeds their eigenvalue floor. This
# caps that limit, so that a large floor from a noisy Hessian cannot excuse a coordinate with a real share in one.
_MAX_FLAT_LOADING = 0.05
# A log or logit with no curvature at all is at a boundary beyond this size (a factor of 3 million), where underflow
# can explain it. Nearer to zero, the loss is taken not to depend on it.
_EXTREME_LOG = 15


def _standardised(hessian: Square) -> tuple[Point, Point, Square]:
    """Scales, and the eigenvalues and eigenvectors of the Hessian on them, which do not depend on units."""
    diagonal = np.abs(np.diagonal(hessian))
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(hessian * scales * scales[:, None])
    return scales, values, vectors


def whitening(hessian: Square, floor: float) -> Square:
    """Columns along which the loss has curvature one, or minus one. `basis @ basis.T` inverts a proper Hessian."""
    scales, values, vectors = _standardised(hessian)
    return scales[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))


class Uncertainty(NamedTuple):
    """In unconstrained coordinates. `cov` holds those at a boundary fixed, and means nothing for the unidentified."""

    cov: Square
    at_boundary: Mask
    not_identified: Mask


def uncertainty_from(information: Square, at_boundary: Mask, floor: float) -> Uncertainty:
    """Invert the information. Coordinates in a flat direction, of eigenvalue under `floor`, are not identified."""
    inside = np.flatnonzero(~at_boundary)
    scales, values, vectors = _standardised(information[np.ix_(inside, inside)])
    flat = values < floor
    cov, not_identified = np.zeros_like(information), np.zeros(len(information), bool)
    basis = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
    cov[np.ix_(inside, inside)] = basis @ basis.T
    not_identified[inside] = np.sum(vectors[:, flat] ** 2, axis=1) > min(floor, _MAX_FLAT_LOADING)
    return Uncertainty(cov, at_boundary, not_identified)


def on_boundary(z: Point, curvatures: Point, bounded: Mask, least: float | Point) -> Mask:
    """Which bounded coordinates are at the edge of their range, where the loss flattens out in a log or logit.

    A coordinate in which the loss is flat everywhere is unidentified instead.
    """
    return bounded & (np.abs(curvatures) < least) & ((curvatures != 0) | (np.abs(z) > _EXTREME_LOG))


class Outcome(NamedTuple):
    """Where a search ended."""

    z: Point
    converged: bool
    reason: str
    uncertainty: Uncertainty | None = None
    interrupted: bool = False
