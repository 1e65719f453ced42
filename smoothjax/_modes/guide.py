"""The guide: for each step, a Gaussian function psi of the state that stands in for the likelihood of the data.

A particle filter that draws from the transition times psi lands near the data (Guarniero, Johansen and Lee 2017;
Vihola, Helske and Franks 2020). Its likelihood is unbiased whatever the guide; a poor one only makes it noisy. But a
guide at one mode of several hides the others behind healthy weights, so each guide comes with a status.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian.information import Quadratic, is_undetermined, noise_information, posterior_chain
from .._gaussian.markov import covariances, is_lost_in_rounding
from .._model.status import Status, at_first_step, flag, root_cause
from .._numerics.control import is_bare
from .._numerics.derivatives import derivative_only
from .._numerics.linalg import column_product, diagonal, negative_part
from .._numerics.trees import detach, namespace, previous, select, take
from .._numerics.types import Codes, Flag, Matrices, Scalar, Vectors
from .._problem.problem import Problem
from .._problem.state_equation import Row, unrooted_cov
from .._staging.padding import pad, trim
from .expansion import Trajectory, expand
from .search import PathMode, solve_at
from .starts import Belief, filter_modes


class Psi(NamedTuple):
    """log psi(x) = score' d - d' information d / 2, with d = x - reference. For one step, or for all."""

    reference: Vectors
    score: Vectors
    information: Matrices

    def log_value(self, offsets: Float[Array, "p n"]) -> Float[Array, " n"]:
        """At each column d of `offsets`."""
        return jnp.sum(offsets * (self.score[:, None] - 0.5 * column_product(self.information, offsets)), axis=0)


class Guide(NamedTuple):
    """At the series' real length."""

    psi: Psi
    stderr: Vectors  # Of the Gaussian approximation behind it.
    status: Codes
    # Zero, with the log-likelihood's derivative for noise in a noiseless direction, which no draw can carry.
    noiseless_slope: Scalar | float
    improper: Flag  # Whether psi leaves a diffuse component undetermined.


def _concave(problem: Problem, quadratic: Quadratic) -> Quadratic:
    """Without negative curvature, psi times any Gaussian transition can be normalised."""
    curvature, information = quadratic.curvature, quadratic.information
    if not problem._form.has_gaussian_likelihood:
        information = information - negative_part(detach(information))
    return quadratic._replace(
        information=information, curvature=None if curvature is None else namespace(curvature).zeros_like(curvature)
    )


def smoothing_guide(problem: Problem, mode: PathMode) -> Guide:
    """psi[k] approximates the likelihood of y[k:].

    The mode has no derivative, but the last recursion has. On a linear Gaussian model the weights are then constant
    in the parameters, so the gradient has no noise.
    """
    solved = solve_at(problem, mode, True, functools.partial(_concave, problem))
    path, quadratic, policy = trim((mode.trajectory.path, *solved[:2]), problem._count)
    fixed = detach((quadratic, policy))
    cov, slope = covariances(posterior_chain(*fixed)[0])[0], 0.0
    if (
        not is_bare()
        and (extra := jax.vmap(unrooted_cov, (None, 0, 0))(problem, previous(path), Row.all(problem))) is not None
    ):
        # The posterior mean of the likelihood's second derivative in the state, over the likelihood.
        multiplier, information = fixed[1].multiplier, noise_information(*fixed, cov)[0]
        slope = derivative_only(0.5 * jnp.sum(extra * (multiplier[:, :, None] * multiplier[:, None] - information)))
    status = root_cause(at_first_step(len(path), mode.status), flag(mode.ambiguous, Status.MULTIPLE_MODES))
    return _checked(Psi(path, policy.score, policy.information), abs(diagonal(cov)) ** 0.5, status, slope, quadratic)


def filtering_guide(problem: Problem, before: Belief | None = None) -> Guide:
    """psi[k] approximates the likelihood of y[k] alone, and depends on no later observation."""
    path, stderr, ambiguous = trim(filter_modes(*detach((problem, before))), problem._count)
    quadratic = expand(problem, Trajectory.through(pad(path, problem.length)[None]), True)
    quadratic = _concave(problem, trim(take(quadratic, 0), problem._count))
    psi = Psi(path, quadratic.score, quadratic.information)
    return _checked(psi, stderr, flag(ambiguous, Status.MULTIPLE_MODES), 0.0, quadratic)


def _checked(psi: Psi, stderr: Vectors, status: Codes, slope: Scalar | float, quadratic: Quadratic) -> Guide:
    """Where the model has failed psi is one, so that the filter runs and finds the step and the cause."""
    xp = namespace(psi)
    finite = xp.isfinite(psi.reference + psi.score + psi.information.sum(axis=2)).all(axis=1)
    psi = select(finite, psi, jax.tree.map(xp.zeros_like, psi))
    rounded = is_lost_in_rounding(diagonal(detach(psi.information)), stderr**2)
    status = root_cause(flag(rounded, Status.LOW_PRECISION), flag(~finite, Status.NOT_CONVERGED), status)
    return Guide(
        psi, stderr, status, slope, finite[0] & is_undetermined(psi.information[0], quadratic.precision[0] == 0)
    )
