"""A Gaussian transition written as x[k] = mean(x[k-1]) + root(x[k-1]) @ noise, with standard normal noise.

Nothing that uses this form inverts the covariance, so components may be noiseless. The initial distribution is the
same equation with a constant mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.distributions.continuous import Gaussian, MultivariateNormal
from ..._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period, gaussian_root
from ..._numerics.derivatives import derivative_only, with_derivative_of
from ..._numerics.linalg import diagonal, epsilon, factorise_covariance, gram, row_products, symmetric
from ..._numerics.trees import detach, is_constant, select
from ..._numerics.types import Flag, Matrix, Vector, Vectors
from ..linearise import is_linear_gaussian
from ..problem import Problem, Step

# A pivot under this many epsilons of its diagonal is taken as zero. The information has been through a whole recursion,
# so this allows it two digits more of rounding than one factorisation has.
_SINGULAR_EPS = 100


class Stage(NamedTuple):
    """One step as the observation and as the transition see it; or all of them. See `Problem.transition_steps`."""

    step: Step
    transition_step: Step

    @staticmethod
    def all(problem: Problem) -> "Stage":
        return Stage(problem.steps, problem.transition_steps)


def has_gaussian_states(problem: Problem) -> bool:
    return isinstance(problem.initial(), Gaussian) and isinstance(problem.transition(*problem.example), Gaussian)


def has_additive_noise(problem: Problem) -> bool:
    """Whether the states are Gaussian, with a covariance that does not depend on the previous state."""
    x, step = problem.example
    return has_gaussian_states(problem) and is_constant(lambda x: gaussian_cov(problem.transition(x, step)), x)


def has_gaussian_likelihood(problem: Problem) -> bool:
    """Whether the observation's log density is exactly quadratic in the state. A wrapped angle's is not."""
    return is_linear_gaussian(problem, problem.observation) and (
        gaussian_period(problem.observation(*problem.example)) is None
    )


def has_gaussian_posterior(problem: Problem) -> bool:
    linear = has_gaussian_states(problem) and is_linear_gaussian(problem, problem.transition)
    return linear and problem.period is None and has_gaussian_likelihood(problem)


def is_twice_differentiable(problem: Problem) -> bool:
    """Whether JAX can take the Hessians. It cannot through a callback, a `while_loop` or a `custom_vjp`."""
    x, step = problem.example

    def both(x: Vector) -> Array:
        return problem.log_observation(x, step) + gaussian_mean(problem.transition(x, step)).sum()

    try:
        jax.eval_shape(lambda x: (jax.jacfwd(both)(x), jax.hessian(both)(x)), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def parents_of(path: Vectors) -> Vectors:
    """The state before each one. Step 0 has none, and gets its own, at which the transition is valid."""
    return jnp.concatenate([path[:1], path[:-1]])


def state_mean(problem: Problem, parent: Vector, stage: Stage) -> Vector:
    moved = gaussian_mean(problem.transition(parent, stage.transition_step))
    return jnp.where(stage.step.k == 0, gaussian_mean(problem.initial()), moved)


def state_root(problem: Problem, parent: Vector, stage: Stage) -> Matrix:
    return select(stage.step.k == 0, _root(problem.initial()), _root(problem.transition(parent, stage.transition_step)))


def unrooted_cov(problem: Problem, parent: Vector, stage: Stage) -> Matrix | None:
    """Zero, with the derivative of the covariance that no root can carry: that of noise in a noiseless direction."""

    def one(gaussian: Gaussian) -> Matrix:
        if not isinstance(gaussian, MultivariateNormal):
            return jnp.zeros((problem.size,) * 2, problem.dtype)
        missed = jnp.where(gaussian._has_density(), 0, symmetric(gaussian.cov) - gram(_root(gaussian)))
        return derivative_only(missed)

    both = problem.initial(), problem.transition(parent, stage.transition_step)
    if not any(isinstance(gaussian, MultivariateNormal) for gaussian in both):
        return None
    return select(stage.step.k == 0, *map(one, both))


def _root(gaussian: Gaussian) -> Float[Array, "p p"]:
    """NaN if the distribution is invalid."""
    if not isinstance(gaussian, MultivariateNormal):
        return jnp.where(gaussian._is_valid(), gaussian_root(gaussian), jnp.nan)
    # A triangular root skips a zero pivot, and so misses a change that turns the noise towards that component.
    root, factors = gaussian._factors.root, factorise_covariance(detach(gaussian.cov))
    inverse = jnp.where((factors.pivots > 0)[:, None], factors.whitener, 0)
    return with_derivative_of(root, root + row_products(derivative_only(symmetric(gaussian.cov) - gram(root)), inverse))


def noise_precision(problem: Problem, stage: Stage) -> Vector:
    """One for a standard normal noise, and zero for the flat one behind a diffuse component."""
    ones, diffuse = jnp.ones(problem.size, problem.dtype), problem.diffuse
    return ones if diffuse is None else jnp.where(diffuse & (stage.step.k == 0), 0, ones)


def is_undetermined(problem: Problem, information: Matrix) -> Flag | bool:
    """Whether this information about the first state is singular, to rounding, in its diffuse components."""
    diffuse = problem.diffuse
    if diffuse is None:
        return False
    block = jnp.where(diffuse[:, None] & diffuse[None], detach(information), jnp.eye(len(diffuse), dtype=bool))
    return jnp.any(factorise_covariance(block).pivots <= _SINGULAR_EPS * epsilon(block) * diagonal(block))
