"""Each verb of `Kalman`: one form of the filter, then the augmentation where the start needs it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._inference.linearise import is_linear_gaussian
from .._inference.prediction import Margins, Predicted, predict_gaussian
from .._inference.problem import Problem
from .._model.distributions.gaussians import gaussian_period
from .._model.status import Status, flag, root_cause, with_diffuse_failure
from .._numerics.batching import any_in_batch
from .._numerics.derivatives import recomputed, with_derivative_of
from .._numerics.linalg import SMALL, diagonal, factorise, gram, matmul, row_products
from .._numerics.random_streams import RandomStream
from .._numerics.types import Codes, Key, Matrices, Paths, Scalar, Vectors
from . import augmentation, covariance, many_series
from .augmentation import Regression, has_infinite_variance
from .record import Filtered
from .square_root import backward
from .square_root.forward import FilterRecord, Start, run_filter
from .square_root.likelihood import likelihood, standardised_innovation
from .square_root.value_rounding import smoothed_variance_status
from .start import Unknowns, split_diffuse, split_vague

Output = TypeVar("Output")
Resumed = tuple[Start, Unknowns | None]  # In place of the model's first state. It needs the square-root form.


class Summary(NamedTuple):
    """What every verb has of the forward pass."""

    log_likelihood: Scalar
    status: Codes
    innovations: Float[Array, "T q"]  # Standardised; NaN during a diffuse start.
    start_length: Int[Array, ""]


class Moments(NamedTuple):
    """`cov` is finite throughout; `undetermined` marks what the data leave with an infinite variance."""

    state: Vectors
    cov: Matrices
    lag_one_cov: Matrices | None
    undetermined: Bool[Array, "T n"]


class _Forward(NamedTuple):
    problem: Problem
    record: Filtered | FilterRecord
    summary: Summary
    unknowns: Unknowns | None

    def augmented(
        self,
        plain: Callable[[], Output],
        augment: Callable[[Filtered, Unknowns, Regression], Output],
        innovations: bool = False,
    ) -> tuple[Output, Summary]:
        """`plain`, or what `augment` makes of it if part of the start was left out of the filter."""
        unknowns, summary = self.unknowns, self.summary
        if unknowns is None:
            return plain(), summary

        def with_regression() -> tuple[Output, Summary]:
            filtered = self.record if isinstance(self.record, Filtered) else whitened(self.record)
            regression = augmentation.regress(self.problem, filtered, unknowns)
            imprecise = regression.imprecise | (~jnp.isfinite(regression.log_likelihood) & ~summary.status.any())
            status = root_cause(summary.status, flag(imprecise & (self.problem.steps.k == 0), Status.LOW_PRECISION))
            new = summary._replace(log_likelihood=regression.log_likelihood, status=status)
            if innovations:
                start = augmentation.start_length(regression, unknowns)
                new = Summary(*new[:2], augmentation.recursive_residuals(regression, unknowns, start), start)
            return augment(filtered, unknowns, regression), new

        return jax.lax.cond(any_in_batch(unknowns.loadings != 0), with_regression, lambda: (plain(), summary))


def is_linear(problem: Problem) -> bool:
    return is_linear_gaussian(problem, problem.transition) and is_linear_gaussian(problem, problem.observation)


def _suits_covariance_form(problem: Problem) -> bool:
    """Past the size that is unrolled, an orthogonalisation is a slow loop, and matrix products are far faster."""
    large = max(problem.size, problem.steps.y.shape[1]) > SMALL
    angles = gaussian_period(problem.observation(*problem.example)) is not None
    return large and problem.dtype == jnp.float64 and not angles and is_linear(problem)


def first_state(problem: Problem) -> Resumed:
    initial, unknowns = split_diffuse(problem)
    return Start.of(initial), unknowns


def _forward(problem: Problem, square_root: bool, resumed: Resumed | None = None, **options: bool) -> _Forward:
    if square_root or not _suits_covariance_form(problem):
        start, unknowns = resumed or first_state(problem)
        record = run_filter(problem, start, **options)
        value, status = likelihood(problem, start, record)
        if not is_linear(problem):  # There is no state at which to linearise a diffuse component.
            status, unknowns = with_diffuse_failure(status, problem.is_diffuse), None
        innovations = with_derivative_of(jax.vmap(standardised_innovation)(record), whitened(record).innovation)
        return _Forward(problem, record, Summary(value, status, innovations, jnp.int32(0)), unknowns)

    initial_cov, unknowns = split_vague(problem)
    if problem.steps.y.shape[1] > max(SMALL, 2 * problem.size):
        filtered, contradicts = jax.lax.cond(
            any_in_batch(~covariance.has_noise_in_every_series(problem)),
            recomputed(
                functools.partial(covariance.run_filter, problem)
            ),  # Or reverse mode would store this branch's arrays too.
            lambda cov: (many_series.run_filter(problem, cov), jnp.zeros(problem.length, bool)),
            initial_cov,
        )
    else:
        filtered, contradicts = covariance.run_filter(problem, initial_cov)
    status = covariance.filter_status(problem, filtered, contradicts)
    return _Forward(
        problem, filtered, Summary(filtered.log_likelihood, status, filtered.innovation, jnp.int32(0)), unknowns
    )


def whitened(record: FilterRecord) -> Filtered:
    def one(record: FilterRecord) -> Filtered:
        used, posterior = record.update.scales != 0, record.posterior
        # Factored in reverse order, so that the whitener is lower triangular: each component is given the earlier ones.
        precision = jnp.where(used[:, None] & used[None], posterior.precision, jnp.eye(len(used), dtype=bool))
        factors = factorise(jnp.flip(precision))
        whitener = jnp.where(used[:, None], jnp.flip(factors.root.T), 0)
        design, innovation = matmul(whitener, record.observation.jacobian), matmul(whitener, record.observation.mean)
        log_determinant = posterior.log_determinant + math.log(2 * math.pi) * used.sum().astype(design.dtype)
        gain = row_products(jnp.flip(factors.whitener), posterior.gain)
        return Filtered(record.mean, posterior.cov, design, gain, innovation, log_determinant)

    return jax.vmap(one)(record)


def _filtered_moments(forward: _Forward) -> tuple[Vectors, Matrices]:
    record = forward.record
    if isinstance(record, FilterRecord):
        return record.mean, record.posterior.cov
    predicted = diagonal(record.cov) + jnp.sum(record.gain**2, axis=1)
    return record.mean, jax.vmap(covariance.without_residue)(record.cov, predicted)


def summary(problem: Problem, square_root: bool, innovations: bool = False) -> tuple[Vectors, Summary]:
    """The filter's means where the start is proper, and the summary."""
    forward = _forward(problem, square_root)
    return forward.record.mean, forward.augmented(lambda: None, lambda *_: None, innovations)[1]


def filter(problem: Problem, square_root: bool) -> tuple[Moments, Summary]:
    forward = _forward(problem, square_root)
    mean, cov = _filtered_moments(forward)

    def augment(*arguments: Filtered | Unknowns | Regression) -> Moments:
        mean, cov, undetermined = augmentation.augment_filter(problem, *arguments)  # pyright: ignore
        return Moments(mean, cov, None, undetermined)

    return forward.augmented(lambda: Moments(mean, cov, None, jnp.zeros(mean.shape, bool)), augment, innovations=True)


def smooth(
    problem: Problem, square_root: bool, design: Float[Array, "T n p"] | None = None, resumed: Resumed | None = None
) -> tuple[Moments, Summary, Codes]:
    """The last codes are for the states alone. With `design`, `undetermined` is of `design @ x`, and not of x."""
    forward = _forward(problem, square_root, resumed, smoothing=True)
    record, determined = (
        forward.record,
        jnp.zeros(forward.record.mean.shape if design is None else design.shape[:2], bool),
    )
    if isinstance(record, Filtered):
        proper = None
    else:
        moments = backward.smoothed_moments(record)
        proper = *moments, smoothed_variance_status(problem, record, moments.cov)

    def plain() -> tuple[Moments, Codes]:
        *moments, status = proper or covariance.smoothed_moments(problem, record)  # pyright: ignore[reportArgumentType]
        return Moments(*moments, determined), status  # pyright: ignore

    def augment(filtered: Filtered, unknowns: Unknowns, regression: Regression) -> tuple[Moments, Codes]:
        rows = matmul(jnp.concatenate([regression.mean[None], regression.root]), unknowns.loadings)
        if proper is None:
            loadings = augmentation.filter_loadings(problem, filtered, rows)
            state, cov, lag_one_cov, status = covariance.smoothed_moments(problem, filtered, loadings)
        else:
            (state, cov, lag_one_cov, status), smoothed = proper, augmentation.smooth_loadings(problem, filtered, rows)
            state, root = state + smoothed[:, 0], smoothed[:, 1:].mT
            cov, lag_one_cov = cov + jax.vmap(gram)(root), lag_one_cov + jax.vmap(row_products)(root[:-1], root[1:])

        def undetermined() -> Array:
            null = augmentation.smooth_loadings(problem, filtered, matmul(regression.null, unknowns.loadings))
            if design is None:
                return has_infinite_variance(jnp.sum(null**2, axis=1), diagonal(cov))
            variance = jnp.sum(jax.vmap(matmul)(design, cov) * design, axis=2)
            return has_infinite_variance(jnp.sum(jax.vmap(row_products)(null, design) ** 2, axis=1), variance)

        mask = jax.lax.cond(any_in_batch(regression.null != 0), undetermined, lambda: determined)
        return Moments(state, cov, lag_one_cov, mask), status

    (moments, status), found = forward.augmented(plain, augment, innovations=True)
    return moments._replace(lag_one_cov=moments.lag_one_cov[: problem.length - 1]), found, status  # pyright: ignore


def sample(problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Vectors, Summary]:
    """Also the filter's means. Draws need roots, so this is always in square-root form."""
    forward = _forward(problem, True, smoothing=True, for_draws=True)
    assert isinstance(forward.record, FilterRecord)
    paths = backward.draw_paths(forward.record, RandomStream.split(key, (problem.length,)), num_paths)

    def augment(filtered: Filtered, unknowns: Unknowns, regression: Regression) -> tuple[Paths, Array]:
        normals = RandomStream.split(jax.random.fold_in(key, 1)).normal((num_paths, problem.size)).astype(paths.dtype)
        delta = regression.mean[None] + matmul(normals, regression.root)
        loadings = augmentation.smooth_loadings(problem, filtered, unknowns.loadings)
        return paths + jnp.einsum("nd,kdp->nkp", delta, loadings), jnp.any(regression.null != 0)

    (drawn, improper), found = forward.augmented(lambda: (paths, jnp.array(False)), augment)
    return drawn, forward.record.mean, found._replace(status=with_diffuse_failure(found.status, improper))


def forecast(
    past: Problem, whole: Problem, square_root: bool, resumed: Resumed | None = None
) -> tuple[Predicted, Vectors, Summary]:
    """Also the filter's means. The prediction's own statuses are those of the future steps alone."""
    forward = _forward(past, square_root, resumed)
    mean, cov = (x[-1] for x in _filtered_moments(forward))

    def augment(filtered: Filtered, unknowns: Unknowns, regression: Regression) -> tuple:
        rows = augmentation.filter_loadings(past, filtered, unknowns.loadings)[0][-1]
        spread, null = (gram(matmul(root, rows).T) for root in (regression.root, regression.null))
        return mean + matmul(rows.T, regression.mean), cov + spread, null

    (last_mean, last_cov, null), found = forward.augmented(lambda: (mean, cov, jnp.zeros_like(cov)), augment)
    predicted = predict_gaussian(whole, jnp.zeros_like(found.status), last_mean, last_cov)
    if forward.unknowns is not None:
        wider = predict_gaussian(whole, found.status, last_mean, last_cov + null)

        def widened(finite: Margins, wider: Margins) -> Margins:
            undetermined = has_infinite_variance(wider.variance - finite.variance, finite.variance)
            return finite._replace(variance=jnp.where(undetermined, jnp.inf, finite.variance))

        predicted = Predicted(*map(widened, predicted[:2], wider[:2]), predicted.status)  # pyright: ignore
    return predicted, forward.record.mean, found
