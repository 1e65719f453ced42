"""Either Gaussian as a flat mean and a matrix."""

import jax.numpy as jnp

from ..._numerics.linalg import factorise_covariance
from ..._numerics.types import Matrix, Vector
from .continuous import Gaussian, MultivariateNormal


def gaussian_mean(gaussian: Gaussian) -> Vector:
    return jnp.broadcast_to(gaussian._moments()[0], gaussian.shape).ravel()


def gaussian_period(gaussian: Gaussian) -> Vector | None:
    return None if gaussian.period is None else jnp.broadcast_to(gaussian.period, gaussian.shape).ravel()


def gaussian_cov(gaussian: Gaussian) -> Matrix:
    if isinstance(gaussian, MultivariateNormal):
        return gaussian.cov
    return jnp.diag(jnp.broadcast_to(gaussian.scale**2, gaussian.shape).ravel())


def gaussian_whitener(gaussian: Gaussian) -> Matrix:
    if isinstance(gaussian, MultivariateNormal):
        return gaussian._factors.whitener
    return jnp.diag(jnp.broadcast_to(1 / gaussian.scale, gaussian.shape).ravel())


def gaussian_root(gaussian: Gaussian) -> Matrix:
    """A lower triangular square root of the covariance."""
    if isinstance(gaussian, MultivariateNormal):
        return factorise_covariance(gaussian.cov).root
    return jnp.diag(jnp.broadcast_to(gaussian.scale, gaussian.shape).ravel())
