"""What can be asked of a `LinearChain`: one form of the filter, then the regression where the start needs it.

The functions here take a chain that may be padded, and give results at its real length.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.status import Status, at_first_step, flag, root_cause, with_diffuse_failure
from .._numerics.control import if_any, is_bare
from .._numerics.derivatives import mask_failed_derivative
from .._numerics.linalg import SMALL, diagonal, epsilon, is_unresolved, row_sums, running_max
from .._numerics.random_streams import RandomStream
from .._numerics.trees import Tree, detach, is_traced, namespace, take
from .._numerics.types import Codes, Flag, Matrices, Matrix, Paths, Scalar, Vector, Vectors
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .augmentation import (
    Regression,
    augment_filter,
    filter_loadings,
    has_infinite_variance,
    recursive_residuals,
    regress,
    start_length,
)
from .chain import Filtered, LinearChain, Loadings, Stack
from .covariance import Pass, covariance_filter, without_residue
from .many_series import collapsed_filter, has_many_series
from .markov import MOST_ROUNDING
from .smoother import Smoothed, smooth_covariances, smooth_rows
from .square_root.backward import draw_paths, smooth_roots
from .square_root.forward import (
    FilterRecord,
    is_time_invariant,
    log_determinants,
    square_root_filter,
    standardised_innovations,
    whitened,
)
from .square_root.gradient_rounding import imprecise_derivatives
from .square_root.value_rounding import filter_status, is_lost_in_smoothing
from .start import split_start

Output = TypeVar("Output")
# A bare call tries the covariance form first even on a small model, since it compiles in a third of the time. Its
# answer stands if its relative rounding error is under this, so that the two forms agree to half the digits.
_AGREEMENT = 2e-9
# From this many steps between changes in the gaps, the square-root form's steady state repays its compiling.
_STEADY_STRETCH = 1024


class Needs(NamedTuple):
    """What a verb needs the forward pass to record."""

    covariances: bool = True
    smoothing: bool = False
    draws: bool = False  # These need roots, and so the square-root form.


class Summary(NamedTuple):
    """What every verb has of the forward pass."""

    log_likelihood: Scalar
    status: Codes
    innovations: Float[Array, "T q"]  # Standardised; NaN during a diffuse start.
    start_length: Int[Array, ""]
    rounding: Scalar  # The covariance form's relative error.


class Marginals(NamedTuple):
    """`cov` is finite throughout; `undetermined` marks what the data leave with an infinite variance."""

    state: Vectors
    cov: Matrices
    lag_one_cov: Matrices | None
    undetermined: Bool[Array, "T n"]
    status: Codes  # For these alone.

    @property
    def cov_or_infinite(self) -> Matrices:
        if not is_traced(self.undetermined) and not self.undetermined.any():
            return self.cov
        on_diagonal = self.undetermined[:, None] & np.eye(self.cov.shape[1], dtype=bool)[None]
        return namespace(self).where(on_diagonal, np.inf, self.cov)


class Forward(NamedTuple):
    """A forward pass, with its chain and record still padded."""

    chain: LinearChain
    record: Pass | FilterRecord
    summary: Summary

    @property
    def filtered(self) -> Filtered:
        record = self.record
        return record.filtered if isinstance(record, Pass) else whitened(self.chain.observation, self.chain.y, record)

    @property
    def means(self) -> Vectors:
        return self.trim(self.record.filtered.mean if isinstance(self.record, Pass) else self.record.mean)

    def trim(self, tree: Tree) -> Tree:
        return trim(tree, self.chain.count)

    def loadings(self, filtered: Filtered, rows: Float[Any, "n d"], keeps_rows: bool = True) -> tuple[Stack, Loadings]:
        """The response to `rows` of delta. They are filled up with zeros, so that all uses share one stage."""
        assert self.chain.unknowns is not None
        changes = pad(rows @ self.chain.unknowns.loadings, self.chain.size + 1, repeat=False)
        keeps_rows |= self.chain.size <= SMALL
        return filter_loadings(self.chain._replace(unknowns=None), filtered._replace(cov=None), changes, keeps_rows)

    def augmented(
        self, plain: Callable[[], Output], augment: Callable[[Filtered, Regression], Output], innovations: bool = False
    ) -> tuple[Output, Summary]:
        """`plain`, or what `augment` makes of it if part of the start was left out of the filter."""
        unknowns, summary, size = self.chain.unknowns, self.summary, self.chain.size
        if unknowns is None:
            return plain(), summary

        def with_regression() -> tuple[Output, Summary]:
            filtered = self.filtered
            predicted = self.loadings(filtered, np.eye(size, dtype=filtered.mean.dtype), False)[1].predicted
            regression = regress(unknowns, *self.trim((predicted[:, :size].mT, filtered.innovation)))
            log_determinant = regression.inverse.log_determinant + self.trim(filtered.log_determinant).sum()
            value = -0.5 * (regression.squares + log_determinant)
            imprecise = regression.inverse.imprecise | (~namespace(value).isfinite(value) & ~summary.status.any())
            status = at_first_step(len(summary.status), flag(imprecise, Status.LOW_PRECISION))
            new = summary._replace(log_likelihood=value, status=root_cause(summary.status, status))
            if innovations:
                start = start_length(regression)
                new = new._replace(innovations=recursive_residuals(regression, start), start_length=start)
            return augment(filtered, regression), new

        return if_any(unknowns.loadings != 0, with_regression, lambda: (plain(), summary))


def from_square_roots(chain: LinearChain, record: FilterRecord) -> Forward:
    """`chain` has the arrays with which `record` was made."""
    if record.covariances is not None:
        record = _without_imprecise_derivatives(chain, record)
    own = trim(record, chain.count)
    innovations = standardised_innovations(own)
    value = -0.5 * ((innovations**2).sum() + log_determinants(own).sum())
    summary = Summary(value, filter_status(chain.trimmed(), own), innovations, np.int32(0), np.zeros((), value.dtype))  # pyright: ignore
    return Forward(chain, record, summary)


def _without_imprecise_derivatives(chain: LinearChain, record: FilterRecord) -> FilterRecord:
    """The same values, whose derivatives are NaN where rounding swamps them."""
    assert (own := record.covariances) is not None
    filtered = whitened(*detach((chain.observation, chain.y, record)))
    lost, cancelled = imprecise_derivatives(record.update, filtered, chain.transition.variances)
    # Any parameter that affects a covariance affects the last one, so that serves as the source of the NaN.
    mean, innovation, cov = (
        mask_failed_derivative(
            mask_failed_derivative(x, cancelled, record.cov[-1]), lost, (record.mean, record.cov[-1])
        )
        for x in (record.mean, own.observation.mean, record.cov)
    )
    own = own._replace(observation=own.observation._replace(mean=innovation), posterior=own.posterior._replace(cov=cov))
    return record._replace(mean=mean, covariances=own)


def _has_noise_in_every_series(chain: LinearChain) -> Flag:
    observation = chain.observation.trimmed(chain.count)
    return ((observation.variances if observation.root is None else diagonal(observation.root)) != 0).all()


def _covariance_forward(chain: LinearChain, keeps_cov: bool) -> Forward:
    own = chain._replace(unknowns=None)
    if has_many_series(chain):

        def one_by_one(chain: LinearChain) -> Pass:
            record = covariance_filter(chain, True)
            return record if is_bare() else record._replace(filtered=record.filtered._replace(whitener=None))

        # Recomputed, or reverse mode would store this branch's arrays too.
        plain = functools.partial(one_by_one if is_bare() else eqx.filter_checkpoint(one_by_one), own)
        record = if_any(~_has_noise_in_every_series(chain), plain, lambda: collapsed_filter(own))
    else:
        record = covariance_filter(own, keeps_cov or chain.size <= SMALL)

    filtered, contradicts, rounding, y, valid = detach(trim((*record[:1], *record[2:], *chain[4:6]), chain.count))
    xp, counts = namespace(filtered), (filtered.design != 0).any(axis=-1).sum(axis=-1)
    valid = valid & xp.isfinite(row_sums(filtered.mean))
    # The geometric mean of the innovations' standard deviations, to within a small factor.
    spread, size = (
        xp.where(counts > 0, xp.exp(0.5 * filtered.log_determinant / counts), 0),
        xp.where(xp.isnan(y), np.inf, abs(y)).min(axis=1),
    )
    status = root_cause(
        flag(~valid, Status.INVALID_MODEL),
        xp.where(
            contradicts,
            np.int32(Status.IMPOSSIBLE_OBSERVATION),
            flag(is_unresolved(size, spread), Status.LOW_PRECISION),
        ),
    )
    innovations, log_determinant = trim((record.filtered.innovation, record.filtered.log_determinant), chain.count)
    value = -0.5 * ((innovations**2).sum() + log_determinant.sum())
    rounding = xp.max(rounding + xp.where(counts > 0, epsilon(y) * size / spread, 0))
    return Forward(chain, record, Summary(value, status, innovations, np.int32(0), rounding))  # pyright: ignore


def is_large(chain: LinearChain) -> bool:
    """Past the size that is unrolled, an orthogonalisation is a slow loop, and matrix products are far faster."""
    return max(chain.size, chain.y.shape[1]) > SMALL


def _settles(chain: LinearChain) -> bool:
    gaps = np.isnan(trim(chain.y, chain.count))
    changes = np.any(gaps[1:] != gaps[:-1], axis=1).sum() if len(gaps) >= _STEADY_STRETCH else np.inf
    return is_time_invariant(chain) and bool(len(gaps) >= _STEADY_STRETCH * (1 + changes))


def solve(
    verb: Callable[[Forward], tuple[Output, Summary]],
    chain: LinearChain,
    square_root: bool,
    needs: Needs = Needs(),  # noqa: B008
) -> tuple[Output, Summary]:
    """`verb` of the form of the filter that suits the chain."""
    keeps_cov = needs.covariances
    if not (square_root or needs.draws) and chain.y.dtype == np.float64:
        if is_large(chain):
            return verb(_covariance_forward(split_start(chain, vague=True), keeps_cov))
        if is_bare() and not _settles(chain):
            forward = _covariance_forward(split_start(chain), keeps_cov)
            if forward.summary.rounding < _AGREEMENT and not forward.summary.status.any():
                output, summary = verb(forward)
                if summary.rounding < _AGREEMENT and not summary.status.any():
                    return output, summary
    chain = split_start(chain)
    return verb(from_square_roots(chain, square_root_filter(chain._replace(unknowns=None), *needs[1:])))


def summarise_chain(forward: Forward, innovations: bool = False) -> tuple[None, Summary]:
    return forward.augmented(lambda: None, lambda *_: None, innovations)


def _predicted_variances(cov: Float[Array, "*T p p"], gain: Float[Array, "*T q p"]) -> Float[Array, "*T p"]:
    return diagonal(cov) + (gain**2).sum(axis=-2)


def _with_rounding(summary: Summary, rounding: Array) -> Summary:
    return summary._replace(rounding=namespace(rounding).maximum(summary.rounding, detach(rounding).max()))


def _subtraction_error(cov: Array, predicted: Array) -> Array:
    return namespace(cov).where(predicted > 0, epsilon(cov) * predicted / abs(diagonal(cov)), 0)


def filter_chain(forward: Forward) -> tuple[Marginals, Summary]:
    record, nothing = forward.record, 0 * forward.summary.status
    if isinstance(record, Pass):
        mean, cov, _, gain = forward.trim(record.filtered[:4])
        assert cov is not None
        predicted = _predicted_variances(cov, gain)
        largest = running_max(predicted) if is_bare() else predicted
        forward = forward._replace(summary=_with_rounding(forward.summary, _subtraction_error(cov, largest)))  # pyright: ignore
    else:
        mean, cov, predicted = forward.trim(record.mean), forward.trim(record).cov, None

    def plain() -> Marginals:
        known = cov if predicted is None else without_residue(cov, predicted)
        return Marginals(mean, known, None, np.zeros(mean.shape, bool), nothing)  # pyright: ignore[reportArgumentType]

    def augment(filtered: Filtered, regression: Regression) -> Marginals:
        size = forward.chain.size
        rows = forward.trim(forward.loadings(filtered, np.eye(size, dtype=mean.dtype))[1].rows)[:, :size]  # pyright: ignore
        state, wider, undetermined = augment_filter(mean, cov, rows, regression)
        return Marginals(state, wider, None, undetermined, nothing)

    return forward.augmented(plain, augment, innovations=True)


def smooth_chain(forward: Forward, of_signal: bool = False) -> tuple[Marginals, Summary]:
    """With `of_signal`, `undetermined` is of the observation's mean, and not of the state."""
    chain, record, length = forward.chain._replace(unknowns=None), forward.record, len(forward.summary.status)
    determined = np.zeros((length, chain.y.shape[1] if of_signal else chain.size), bool)
    if isinstance(record, FilterRecord):
        moments = forward.trim(smooth_roots(record, chain.count))
        lost = is_lost_in_smoothing(forward.trim(record.update.root), diagonal(moments.cov), diagonal(chain.start.cov))
        proper = Smoothed(*moments[:2], moments.lag_one_cov[: length - 1], lost.astype(chain.y.dtype))
    else:
        proper = None

    def covariance_form(filtered: Filtered, loadings: Loadings | None) -> Smoothed:
        smoothed = forward.trim(smooth_covariances(chain, filtered, loadings))
        return smoothed._replace(lag_one_cov=smoothed.lag_one_cov[:-1])

    def augment(filtered: Filtered, regression: Regression) -> tuple[Smoothed, Array]:
        loadings = forward.loadings(filtered, regression.rows)[1]
        if proper is None:
            smoothed = covariance_form(filtered, loadings)
        else:
            rows = forward.trim(smooth_rows(chain, filtered, loadings))
            state, root = proper.state + rows[:, 0], rows[:, 1:]
            cov, lag_one_cov = proper.cov + root.mT @ root, proper.lag_one_cov + root[:-1].mT @ root[1:]
            smoothed = Smoothed(state, cov, lag_one_cov, proper.rounding)

        def undetermined() -> Array:
            null = forward.trim(smooth_rows(chain, filtered, forward.loadings(filtered, regression.inverse.null)[1]))
            if not of_signal:
                return has_infinite_variance((null**2).sum(axis=1), diagonal(smoothed.cov))
            design = chain.observation.trimmed(chain.count).matrix
            design = namespace(design).broadcast_to(design, (*determined.shape, chain.size))
            variance = (design @ smoothed.cov * design).sum(axis=2)
            return has_infinite_variance(((null @ design.mT) ** 2).sum(axis=1), variance)

        return smoothed, if_any(regression.inverse.null != 0, undetermined, lambda: determined)  # pyright: ignore

    (smoothed, mask), summary = forward.augmented(
        lambda: (proper or covariance_form(forward.filtered, None), determined), augment, innovations=True
    )
    # Under an exact observation a variance may truly be zero, which cannot be told from one lost to rounding.
    status = flag((smoothed.rounding > MOST_ROUNDING) & _has_noise_in_every_series(chain), Status.LOW_PRECISION)
    return Marginals(*smoothed[:3], mask, status), _with_rounding(summary, smoothed.rounding)  # pyright: ignore


def sample_chain(forward: Forward, stream: RandomStream, num_paths: int) -> tuple[Paths, Summary]:
    """Draws need roots, so `forward` is in square-root form, and made `for_draws`."""
    chain, record = forward.chain._replace(unknowns=None), forward.record
    assert isinstance(record, FilterRecord)
    paths = forward.trim(draw_paths(record, stream.at(0).at(np.arange(len(chain.k))), num_paths, chain.count))

    def augment(filtered: Filtered, regression: Regression) -> tuple[Array, Array]:
        rows = forward.trim(smooth_rows(chain, filtered, forward.loadings(filtered, regression.rows)[1]))
        normals = standard_normals(stream.at(1), (chain.size, num_paths)).astype(paths.dtype)
        return paths + rows[:, 0, :, None] + rows[:, 1:].mT @ normals, (regression.inverse.null != 0).any()

    (drawn, improper), summary = forward.augmented(lambda: (paths, np.False_), augment)
    return drawn.transpose(2, 0, 1), summary._replace(status=with_diffuse_failure(summary.status, improper))  # pyright: ignore


standard_normals = stage(RandomStream.normal)


def last_state(forward: Forward) -> tuple[tuple[Vector, Matrix, Matrix], Summary]:
    """Its mean and covariance; and a covariance in the directions that the data leave undetermined."""
    record = forward.record
    if isinstance(record, Pass):
        mean, gain = (forward.trim(x)[-1] for x in (record.filtered.mean, record.filtered.gain))
        predicted = _predicted_variances(record.last_cov, gain)
        error = _subtraction_error(record.last_cov, predicted + diagonal(forward.chain.start.cov))
        forward, cov = (
            forward._replace(summary=_with_rounding(forward.summary, error)),
            without_residue(record.last_cov, predicted),
        )
    else:
        last = take(forward.trim(record), slice(-1, None))
        mean, cov = last.mean[0], last.cov[0]

    def augment(filtered: Filtered, regression: Regression) -> tuple[Vector, Matrix, Matrix]:
        rows = forward.loadings(filtered, np.eye(len(mean), dtype=mean.dtype), False)[0][: len(mean)]
        spread, null = (root @ rows for root in (regression.inverse.root, regression.inverse.null))
        return mean + regression.mean @ rows, cov + spread.T @ spread, null.T @ null

    return forward.augmented(lambda: (mean, cov, np.zeros(cov.shape, cov.dtype)), augment)  # pyright: ignore
