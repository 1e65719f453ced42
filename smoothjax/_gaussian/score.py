"""The log-likelihood of a `LinearChain`, with its derivative from one smoothing pass."""

import functools

import equinox as eqx
import numpy as np

from .._numerics.control import MOST_STORED_BYTES, is_bare
from .._numerics.linalg import SMALL
from .._numerics.trees import namespace
from .._numerics.types import Codes, Scalar
from .._staging.padding import pad
from .augmentation import Regression
from .chain import Filtered, LinearChain, Loadings
from .inference import Forward, Needs, Summary, solve, summarise_chain
from .many_series import has_many_series, observation_score
from .smoother import System, score_pass
from .square_root.forward import FilterRecord
from .square_root.gradient_rounding import imprecise_derivatives


def has_score_pass(chain: LinearChain, of_matrices: bool) -> bool:
    """The matrices' score reads every filtered covariance. Where those are too many to store, reverse mode through
    the filter recomputes them in chunks. It also serves many series that may be noiseless, in a traced call."""
    too_large = of_matrices and len(chain.k) * chain.start.cov.nbytes > MOST_STORED_BYTES and chain.size > SMALL
    return not too_large and (is_bare() or not has_many_series(chain))


def _score(forward: Forward, of_matrices: bool) -> tuple[System, Summary]:
    chain, record = forward.chain._replace(unknowns=None), forward.record
    filtered = forward.filtered
    of_matrices |= filtered.whitener is None
    needed = filtered if of_matrices else filtered._replace(cov=None)

    def augment(_: Filtered, regression: Regression) -> tuple:
        if of_matrices:
            return score_pass(chain, needed, forward.loadings(filtered, regression.rows)[1])
        predicted = (regression.regressors @ regression.rows.T).mT
        return score_pass(chain, needed, Loadings(None, pad(predicted, len(chain.k), repeat=False)))

    (terms, moments), summary = forward.augmented(lambda: score_pass(chain, needed, None), augment)
    if moments is not None:
        terms = System._make((*terms[:5], *observation_score(chain, *moments)))
    if isinstance(record, FilterRecord):
        lost, cancelled = imprecise_derivatives(*forward.trim((record.update, filtered, chain.transition.variances)))
        of_means = ("start_mean", "transition_offset", "observation_offset")
        failed = System(*(lost if name in of_means else lost | cancelled for name in System._fields))
        terms = System(
            *(x if x is None else namespace(x).where(bad, np.nan, x) for x, bad in zip(terms, failed, strict=True))
        )
    return terms, summary


def chain_score(chain: LinearChain, square_root: bool, of_matrices: bool) -> tuple[System, Summary]:
    return solve(functools.partial(_score, of_matrices=of_matrices), chain, square_root, Needs(of_matrices))


def _log_likelihood(chain: LinearChain, square_root: bool) -> tuple[Scalar, Codes]:
    return solve(summarise_chain, chain, square_root, Needs(False))[1][:2]


_with_score = eqx.filter_custom_jvp(_log_likelihood)


@_with_score.def_jvp
def _(primals: tuple[LinearChain], tangents: tuple[LinearChain], *, square_root: bool) -> tuple[tuple, tuple]:
    """The score is plain code, so a second derivative goes through it."""
    (chain,), (change,) = primals, tangents
    of_matrices = change.transition.matrix is not None or change.observation.matrix is not None
    if not has_score_pass(chain, of_matrices):
        return eqx.filter_jvp(functools.partial(_log_likelihood, square_root=square_root), primals, tangents)
    score, summary = chain_score(chain, square_root, of_matrices)
    slope = eqx.filter_jvp(System.of, primals, tangents)[1].dot(score)
    return (summary.log_likelihood, summary.status), (slope, None)


def chain_log_likelihood(chain: LinearChain, square_root: bool) -> tuple[Scalar, Codes]:
    return _log_likelihood(chain, square_root) if is_bare() else _with_score(chain, square_root=square_root)
