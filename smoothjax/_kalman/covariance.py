"""The filter and smoother in covariance form, for a linear model (Durbin and Koopman 2012, sections 4.3 and 4.4).

It needs twice the digits of the square-root form, so it runs in float64 only. It is built from matrix products and
inverts no state covariance. Reverse mode through the filter is the score of Koopman and Shephard (1992): it stores no
covariance unless the transition or the design depends on what is differentiated.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._inference.linearise import Linear, lineariser
from .._inference.problem import Problem, Step, is_unresolved
from .._model.distributions.gaussians import gaussian_mean
from .._model.status import Status, flag, root_cause
from .._numerics.derivatives import scan_in_chunks, with_derivative_of
from .._numerics.linalg import diagonal, epsilon, factorise_covariance, gram, matmul, row_products, symmetric
from .._numerics.trees import detach
from .._numerics.types import Code, Codes, Flag, Matrices, Matrix, Vector, Vectors
from .record import Filtered, Loadings, next_steps, transition_maps
from .square_root.likelihood import AGREEMENT_EXPONENT

# A variance under this many epsilons of what it was subtracted from is rounding error, and is zero. It allows for the
# few products behind each term.
_ROUNDING_EPS = 64
# A smoothed variance is reported as imprecise once rounding may have moved it by this share.
_MOST_ROUNDING = 0.02


def without_residue(cov: Matrix, predicted: Vector) -> Matrix:
    """`cov`, with a component's row and column zero where an exact observation has left only rounding error of its
    `predicted` variance."""
    known = diagonal(cov) <= _ROUNDING_EPS * epsilon(cov) * predicted
    return with_derivative_of(jnp.where(known[:, None] | known[None], 0, cov), cov)


def _update(mean: Vector, cov: Matrix, largest: Vector, observation: Linear, y: Array) -> tuple[Filtered, Array]:
    """One step's record, and whether a noiseless observation contradicts what is already known.

    `largest` is each component's largest variance so far, whose rounding error `cov` may still hold.
    """
    seen = ~jnp.isnan(y)
    design, innovation = (
        jnp.where(seen[:, None], observation.jacobian, 0),
        jnp.where(seen, y - observation.mean, 0),
    )
    noise, cross = jnp.where(seen[:, None] & seen[None], observation.cov, 0), matmul(design, cov)
    factors = factorise_covariance(row_products(cross, design) + noise)
    uncancelled = matmul(jnp.abs(design), jnp.sqrt(largest)) ** 2
    used = factors.pivots > jnp.where(diagonal(noise) > 0, 0, _ROUNDING_EPS * epsilon(cov) * uncancelled)
    pivots = jnp.where(used, factors.pivots, 1)
    whitener = factors.lower_inverse * jnp.where(used, jax.lax.rsqrt(pivots), 0)[:, None]
    gain, whitened = matmul(whitener, cross), matmul(whitener, innovation)
    log_determinant = jnp.sum(jnp.where(used, jnp.log(2 * math.pi * pivots), 0))
    updated = mean + matmul(gain.T, whitened), cov - gram(gain.T)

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

    def forward_step(carry: tuple[Vector, Matrix, Vector], scanned: tuple[Step, Step]) -> tuple[tuple, tuple]:
        (mean, cov, largest), (step, next_step) = carry, scanned
        largest = jnp.maximum(largest, jax.lax.stop_gradient(diagonal(cov)))
        filtered, contradicts = _update(mean, cov, largest, observation(mean, step), step.y)
        return (*predict(filtered.mean, filtered.cov, next_step), largest), (filtered, contradicts)

    start = gaussian_mean(problem.initial()), initial_cov, jnp.zeros_like(initial_cov[0])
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


def smoothed_moments(
    problem: Problem, filtered: Filtered, loadings: Loadings | None = None
) -> tuple[Vectors, Matrices, Matrices, Codes]:
    """The states, their covariances, those with the next state, and where rounding has spoilt a variance.

    The first row of `loadings` shifts the states, and the others add variance. They are smoothed in the same loop,
    since a pass over T matrices in memory costs as much as a product of them. The last lag-one covariance is unused.
    """
    observed, size = filtered.design.shape[1:]
    identity = jnp.eye(min(observed, size), dtype=problem.dtype)

    def backward_step(later: tuple, scanned: tuple[Filtered, Loadings | None, Step]) -> tuple[tuple, tuple]:
        # The scores r and information N of the next predicted state; its covariance; and its smoothed loadings.
        (scores, information, next_cov, next_root), (here, extra, next_step) = later, scanned
        forward, backward = transition_maps(problem, next_step)
        rows, innovations = here.mean[None], here.innovation[None]
        if extra is not None:
            rows, innovations = extra.rows.at[0].add(here.mean), (-extra.predicted).at[0].add(here.innovation)
        cross = forward(here.cov)
        smoothed, weighted = rows + row_products(scores, cross), matmul(cross, information)
        cov, lag_one_cov, root = (
            here.cov - row_products(weighted, cross),
            cross - matmul(weighted, next_cov),
            smoothed[1:].T,
        )
        if extra is not None:
            cov, lag_one_cov = cov + gram(root), lag_one_cov + row_products(root, next_root)

        scores, information = backward(scores), symmetric(backward(backward(information).T))
        rounding = epsilon(cov) * diagonal(here.cov) * (1 + diagonal(here.cov) * diagonal(information))
        imprecise = jnp.any(rounding > _MOST_ROUNDING * diagonal(cov))
        if observed < size:
            product = matmul(here.gain, information)
            half = 0.5 * matmul(identity + row_products(product, here.gain), here.design) - product
            information += matmul(here.design.T, half) + matmul(half.T, here.design)
        else:
            rest = identity - matmul(here.gain.T, here.design)
            information = matmul(rest.T, matmul(information, rest)) + gram(here.design.T)
        predicted_cov = here.cov + gram(here.gain.T)
        earlier = here.updated_scores(scores, innovations), information, predicted_cov, root
        return earlier, (smoothed[0], without_residue(symmetric(cov), diagonal(predicted_cov)), lag_one_cov, imprecise)

    scores = jnp.zeros_like(filtered.mean[:1] if loadings is None else loadings.rows[0])
    last = scores, jnp.zeros_like(filtered.cov[0]), jnp.zeros_like(filtered.cov[0]), scores[1:].T
    _, (*moments, imprecise) = jax.lax.scan(
        backward_step, last, (filtered, loadings, next_steps(problem)), reverse=True
    )
    # Under an exact observation a variance may truly be zero, which cannot be told from one lost to rounding.
    return *moments, flag(imprecise & has_noise_in_every_series(problem), Status.LOW_PRECISION)  # pyright: ignore
