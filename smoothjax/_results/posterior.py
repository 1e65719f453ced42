"""The one summary of a distribution over steps, from which every result takes its intervals and its table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._numerics.trees import is_traced
from .._staging.stage import program
from .report import as_frame

States = Float[Array, "T *state"]
Names = Sequence[str] | str | None


class Posterior(NamedTuple):
    """A Gaussian at each step; or, with `draws`, their empirical distribution.

    `batch` counts the leading axes that `vmap` added. With `exact_values` a quantile is one of the draws.
    """

    centre: States
    stderr: States
    batch: int
    draws: Float[Array, "draws T *state"] | None = None
    exact_values: bool = False


@program
def _quantiles(posterior: Posterior, tail: Float[Array, ""]) -> tuple[States, States]:
    centre, stderr, batch, draws, exact_values = posterior
    if draws is None:
        half = -ndtri(tail).astype(stderr.dtype) * stderr
        return centre - half, centre + half
    method = "nearest" if exact_values else "linear"
    low, high = jnp.quantile(draws, jnp.stack([tail, 1 - tail]).astype(draws.dtype), axis=batch, method=method)
    return low, high


class Summarised(eqx.Module):
    """A result that has a `Posterior`."""

    def _posterior(self) -> Posterior:
        raise NotImplementedError

    def _table(self, columns: dict[str, Any], index: Any, names: Names) -> Any:
        return as_frame(columns, index, names, "mean")

    def interval(self, level: float = 0.95) -> tuple[States, States]:
        """The low and high quantiles at each step: of the draws if the result rests on draws, or else of a Gaussian.

        Args:
            level: The probability that the interval covers.

        Returns:
            `(low, high)`, each shaped like the estimate.
        """
        if not is_traced(level) and not 0 < level < 1:
            raise ValueError(f"level is {level}; it needs to be between 0 and 1, such as 0.95.")
        tail = (1 - level) / 2
        return _quantiles(self._posterior(), tail if is_traced(tail) else np.asarray(tail))  # pyright: ignore

    def to_frame(self, index: Any = None, names: Names = None, level: float = 0.95) -> Any:
        """A DataFrame of each component's estimate, `stderr`, `low` and `high`, and of `status` where there is one.

        Args:
            index: A label for each step. By default those that the result kept from a pandas `y`, or the steps.
            names: A name for each component.
            level: The probability between `low` and `high`.

        Returns:
            A pandas DataFrame with a row for each step.
        """
        posterior = self._posterior()
        require_one_series(posterior.batch)
        low, high = self.interval(level)
        return self._table({"": posterior.centre, "stderr": posterior.stderr, "low": low, "high": high}, index, names)


def require_one_series(batch: int) -> None:
    if batch:
        raise ValueError("This result holds several series; pick one with jax.tree.map(lambda a: a[i], result).")
