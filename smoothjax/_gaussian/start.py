"""Splitting the first state into a moderate Gaussian part, which the filter takes, and the rest.

    x[0] = mean + Gaussian part + loadings' delta

Each entry of delta is flat, for a diffuse component, or standard normal, for what is too vague for the covariance
form. `augmentation.py` estimates delta. No result depends on the split: it only keeps every number well scaled.
"""

import numpy as np

from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal
from .._numerics.trees import detach, is_traced, namespace
from .._numerics.types import Vector
from .chain import LinearChain, Start, Unknowns

# The covariance smoother's relative error is epsilon times the square of the prior variance over a step's. This ratio
# leaves it eight digits.
_MOST_VARIANCE_RATIO = 1e4


def _step_variances(chain: LinearChain) -> Vector:
    """For each component, a variance in its own units that one step's noise or observation is comparable with."""
    transition, observation = (detach(each.trimmed(chain.count)) for each in chain[1:3])
    xp, design, noise = namespace(transition, observation), observation.matrix, transition.variances[-1]
    last, squares = (design, design**2) if design.ndim == 2 else (design[-1], xp.fmax(design**2, 0).max(axis=0))
    cov = xp.diag(noise) if transition.cov is None else transition.cov.reshape(-1, chain.size, chain.size)[-1]
    innovation = (xp.sum(last @ cov * last, axis=1) + observation.variances[-1])[:, None]
    observed = xp.min(xp.where((innovation > 0) & (squares > 0), innovation / squares, np.inf), axis=0)
    variances = xp.fmax(noise, xp.where(observed < np.inf, observed, 0))
    # Some variance is needed even there, or an exact observation of the component would be taken as redundant.
    least = xp.min(xp.where(variances > 0, variances, np.inf))
    return xp.where(variances > 0, variances, xp.where(least < np.inf, least, 1))


def split_start(chain: LinearChain, vague: bool = False) -> LinearChain:
    """With the diffuse components as `unknowns`; and with `vague`, the vague part of a proper prior too."""
    (mean, root, cov), diffuse, unknowns = chain.start, chain.diffuse, chain.unknowns
    is_proper = diffuse is None or not (is_traced(diffuse) or diffuse.any())
    if is_proper and not vague:
        return chain._replace(diffuse=None)
    xp, variances = namespace(chain.start, chain.transition[:-1], chain.observation), _step_variances(chain)
    if diffuse is not None and not is_proper:
        # Noise added to a flat prior leaves it flat, so a diffuse component keeps a step's worth of it.
        scale, weights = xp.where(diffuse, xp.sqrt(variances), diagonal(root)), diffuse.astype(mean.dtype)
        root, cov, unknowns = xp.diag(scale), xp.diag(scale**2), Unknowns(xp.diag(weights), 1 - weights)
    if vague:
        root = detach(root)
        kept = xp.minimum(1, _MOST_VARIANCE_RATIO * xp.min(variances[:, None] / root**2, axis=0))
        loadings, root = (root * xp.sqrt(1 - kept)[None]).T, root * xp.sqrt(kept)[None]
        cov = with_derivative_of(xp.where(kept.min() < 1, root @ root.T, cov), cov)
        flat = unknowns or Unknowns(xp.zeros_like(root), xp.ones_like(kept))
        unknowns = flat._replace(loadings=flat.loadings + loadings)
    return chain._replace(start=Start(mean, root, cov), diffuse=None, unknowns=unknowns)
