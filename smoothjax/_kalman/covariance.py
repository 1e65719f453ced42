"""The filter and smoother in covariance form, for a linear model (Durbin and Koopman 2012, sections 4.3 and 4.4).

It needs twice the digits of the square-root form, so it runs in float64 only. It is built from matrix products and
inverts no state covariance. Reverse mode through the filter is the score of Koopman and Shephard (1992): it stores no
covariance unless the transition or the design depends on what is differentiated.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inference.linearise import Linear, lineariser
from .._inference.problem import Problem, Step, is_unresolved
from .._model.distributions.gaussians import gaussian_mean, gaussian_period
from .._model.status import Status, flag, root_cause
from .._numerics.derivatives import scan_in_chunks, with_derivative_of
from .._numerics.linalg import diagonal, epsilon, factorise_covariance, gram, matmul, row_products, symmetric, wrap
from .._numerics.trees import detach
from .._numerics.types import Code, Codes, Flag, Matrices, Matrix, Vector, Vectors
from .record import Filtered, next_steps, transition_maps
from .square_root.likelihood import AGREEMENT_EXPONENT

# A variance under this many epsilons of what it was subtracted from is rounding error, and is zero. It allows for the
# few products behind each term.
_ROUNDING_EPS = 64
# A smoothed variance is reported as imprecise once rounding may have moved it by this share.
_MOST_ROUNDING = 0.02


def _without_residue(cov: Matrix, before: Matrix) -> Matrix:
    """`cov`, with the rows and columns zero where an exact observation has left only rounding error of `before`."""
    known = diagonal(cov) <= _ROUNDING_EPS * epsilon(cov) * diagonal(before)
    return with_derivative_of(jnp.where(known[:, None] | known[None], 0, cov), cov)


def _update(mean: Vector, cov: Matrix, observation: Linear, y: Array, period: Array | None) -> tuple[Filtered, Array]:
    """One step's record, and whether a noiseless observation contradicts what is already known."""
    seen = ~jnp.isnan(y)
    design, innovation = (
        jnp.where(seen[:, None], observation.jacobian, 0),
        wrap(jnp.where(seen, y - observation.mean, 0), period),
    )
    noise, cross = jnp.where(seen[:, None] & seen[None], observation.cov, 0), matmul(design, cov)
    factors = factorise_covariance(row_products(cross, design) + noise)
    uncancelled = matmul(jnp.abs(design), jnp.sqrt(jnp.abs(jax.lax.stop_gradient(diagonal(cov))))) ** 2
    used = factors.pivots > jnp.where(diagonal(noise) > 0, 0, _ROUNDING_EPS * epsilon(cov) * uncancelled)
    pivots = jnp.where(used, factors.pivots, 1)
    whitener = factors.lower_inverse * jnp.where(used, jax.lax.rsqrt(pivots), 0)[:, None]
    gain, whitened = matmul(whitener, cross), matmul(whitener, innovation)
    log_determinant = jnp.sum(jnp.where(used, jnp.log(2 * math.pi * pivots), 0))
    updated = mean + matmul(gain.T, whitened), _without_residue(cov - gram(gain.T), cov)

    allowed = epsilon(y) ** AGREEMENT_EXPONENT * (
        jnp.abs(y) + matmul(jnp.abs(factors.lower_inverse), jnp.abs(innovation))
    )
    contradicts = jnp.any(~used & (jnp.abs(matmul(factors.lower_inverse, innovation)) > allowed))
    return Filtered(*updated, matmul(whitener, design), gain, whitened, log_determinant), contradicts


def has_noise_in_every_series(problem: Problem) -> Flag:
    return jax.vmap(lambda step: problem.observation(problem.example[0], step)._has_density())(problem.steps).all()


def predictor(problem: Problem) -> Callable[[Vector, Matrix, Step], tuple[Vector, Matrix]]:
    """A function from one step's filtered mean and covariance, and the next step, to the predicted ones."""
    transition = lineariser(problem, problem.transition)

    def predict(mean: Vector, cov: Matrix, step: Step) -> tuple[Vector, Matrix]:
        moved, (forward, _) = transition(mean, step), transition_maps(problem, step)
        # An update does not damp the skew part that rounding leaves, so an explosive transition would inflate it.
        return moved.mean, symmetric(forward(forward(cov).T)) + moved.cov

    return predict


def run_filter(problem: Problem, initial_cov: Matrix) -> tuple[Filtered, Bool[Array, " T"]]:
    """The record, and where a noiseless observation contradicts the earlier ones."""
    observation, predict = lineariser(problem, problem.observation), predictor(problem)

    def forward_step(predicted: tuple[Vector, Matrix], scanned: tuple[Step, Step]) -> tuple[tuple, tuple]:
        step, next_step = scanned
        period = gaussian_period(problem.observation(predicted[0], step))
        filtered, contradicts = _update(*predicted, observation(predicted[0], step), step.y, period)
        return predict(filtered.mean, filtered.cov, next_step), (filtered, contradicts)

    start = gaussian_mean(problem.initial()), initial_cov
    return scan_in_chunks(forward_step, start, (problem.steps, next_steps(problem)))


def filter_status(problem: Problem, filtered: Filtered, contradicts: Bool[Array, " T"]) -> Codes:
    problem, filtered = detach((problem, filtered))

    def one(mean: Vector, spread: Array, step: Step, transition_step: Step) -> Code:
        origin = problem.example[0]  # A linear model's covariances do not depend on the state.
        observation = problem.observation(origin, step)
        valid = jnp.where(
            step.k == 0, problem.initial()._is_valid(), problem.transition(origin, transition_step)._is_valid()
        )
        valid &= (observation._is_valid() | jnp.isnan(step.y).all()) & jnp.isfinite(mean).all()
        coarse = is_unresolved(jnp.nanmin(jnp.abs(step.y)), spread)
        return root_cause(flag(~valid, Status.INVALID_MODEL), flag(coarse, Status.LOW_PRECISION))

    # The geometric mean of the innovations' standard deviations, to within a small factor.
    counts = jnp.sum(jnp.any(filtered.design != 0, axis=-1), axis=-1)
    spread = jnp.where(counts > 0, jnp.exp(0.5 * filtered.log_determinant / counts), 0)
    codes = jax.vmap(one)(filtered.mean, spread, problem.steps, problem.transition_steps)
    return jnp.where(contradicts & (codes != Status.INVALID_MODEL), Status.IMPOSSIBLE_OBSERVATION, codes)


def smoothed_moments(problem: Problem, filtered: Filtered) -> tuple[Vectors, Matrices, Float[Array, "T-1 p p"], Codes]:
    """The states, their covariances, those with the next state, and where rounding has spoilt a variance."""
    observed, size = filtered.design.shape[1:]

    def backward_step(later: tuple, scanned: tuple[Filtered, Step]) -> tuple[tuple, tuple]:
        # The score r and information N of the next predicted state, and its covariance.
        (score, information, next_cov), (here, next_step) = later, scanned
        forward, backward = transition_maps(problem, next_step)
        cross = forward(here.cov)
        weighted = matmul(cross, information)
        state, cov = here.mean + matmul(cross, score), symmetric(here.cov - row_products(weighted, cross))
        lag_one_cov = cross - matmul(weighted, next_cov)

        score, information = backward(score[None]), symmetric(backward(backward(information).T))
        rounding = epsilon(cov) * diagonal(here.cov) * (1 + diagonal(here.cov) * diagonal(information))
        imprecise = jnp.any(rounding > _MOST_ROUNDING * diagonal(cov))
        if observed < size:
            product = matmul(here.gain, information)
            half = (
                0.5 * matmul(jnp.eye(observed, dtype=cov.dtype) + row_products(product, here.gain), here.design)
                - product
            )
            information += matmul(here.design.T, half) + matmul(half.T, here.design)
        else:
            rest = jnp.eye(size, dtype=cov.dtype) - matmul(here.gain.T, here.design)
            information = matmul(rest.T, matmul(information, rest)) + gram(here.design.T)
        earlier = here.updated_scores(score, here.innovation[None])[0], information, here.cov + gram(here.gain.T)
        return earlier, (state, _without_residue(cov, here.cov), lag_one_cov, imprecise)

    last = jnp.zeros_like(filtered.mean[0]), jnp.zeros_like(filtered.cov[0]), jnp.zeros_like(filtered.cov[0])
    _, (state, cov, lag_one_cov, imprecise) = jax.lax.scan(
        backward_step, last, (filtered, next_steps(problem)), reverse=True
    )
    # Under an exact observation a variance may truly be zero, which cannot be told from one lost to rounding.
    return state, cov, lag_one_cov[:-1], flag(imprecise & has_noise_in_every_series(problem), Status.LOW_PRECISION)
