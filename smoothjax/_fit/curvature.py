"""What the loss's Hessian says: a metric for steps, standard errors, and which parameters have none."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .space import Point

Square = Float[np.ndarray, "n n"]
Mask = Bool[np.ndarray, " n"]
# Beyond this a Hessian costs more than the fit, and the parameters are a network's, which no one reads.
MAX_PARAMETERS = 100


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
    """In the coordinates. `cov` holds those at a boundary fixed, and means nothing for the unidentified."""

    cov: Square
    at_boundary: Mask
    not_identified: Mask


def assess(information: Square, at_boundary: Mask, floor: float) -> Uncertainty:
    """A direction is flat where its eigenvalue is under `floor`; any coordinate that takes part in one is lost."""
    inside = np.flatnonzero(~at_boundary)
    scales, values, vectors = _standardised(information[np.ix_(inside, inside)])
    flat = values < floor
    cov, lost = np.zeros_like(information), np.zeros(len(information), bool)
    basis = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
    cov[np.ix_(inside, inside)] = basis @ basis.T
    lost[inside] = np.sum(vectors[:, flat] ** 2, axis=1) > min(floor, 0.05)
    return Uncertainty(cov, at_boundary, lost)


def on_boundary(z: Point, curvatures: Point, bounded: Mask, least: float | Point) -> Mask:
    """Towards a boundary the loss flattens out in a log or logit. One that is flat throughout is unidentified."""
    return bounded & (np.abs(curvatures) < least) & ((curvatures != 0) | (np.abs(z) > 15))


class Outcome(NamedTuple):
    """Where a search ended."""

    z: Point
    converged: bool
    reason: str
    uncertainty: Uncertainty | None = None
