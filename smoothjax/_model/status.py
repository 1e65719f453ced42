"""What can go wrong at a step, and what to do about it."""

import enum
import functools
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int

from .._numerics.ascent import Termination
from .._numerics.trees import namespace
from .._numerics.types import Codes
from .._pickling import public


@public
class Status(enum.IntEnum):
    """The code that `.status` holds for each step. `Status(code).message` names the cause and the remedy.

    Example:
        ```python
        print(sj.Status.FILTER_COLLAPSED.message)
        ```
    """

    OK = 0
    INVALID_DATA = 1
    INVALID_PARAMETER = 2
    PARTLY_MISSING = 3
    INVALID_MODEL = 4
    NO_DENSITY = 5
    LOW_PRECISION = 6
    IMPOSSIBLE_OBSERVATION = 7
    FILTER_COLLAPSED = 8
    THIN_BACKWARD_SAMPLE = 9
    KINK_OR_EDGE = Termination.STALLED.value
    NOT_CONVERGED = Termination.NOT_CONVERGED.value
    NOT_POSITIVE_DEFINITE = 12
    POOR_LINEARISATION = 13
    NOT_FINITE = 14
    MULTIPLE_MODES = 15
    NOISY_LIKELIHOOD = 16
    DIFFUSE_START = 17

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Nothing went wrong.",
    Status.INVALID_DATA: "y is infinite here, or inputs is not finite; mark a missing y with NaN, and fill in inputs.",
    Status.INVALID_PARAMETER: "A field of the model is NaN or outside its declared range; correct the field.",
    Status.PARTLY_MISSING: (
        "Part of this row of y is missing, and the observation's joint density cannot leave out a component; "
        "use a built-in distribution, or mark the whole row as missing."
    ),
    Status.INVALID_MODEL: (
        "The model returned NaN, a negative scale or rate, or a covariance that is not symmetric positive "
        "semidefinite; make its functions valid for every state, for example with exp or softplus."
    ),
    Status.NO_DENSITY: (
        "A component has no noise or is discrete, and this method needs a density here. For a discrete state, draw "
        "integers, or use sample() under Particle(). For an observation without noise use "
        "method=Kalman(). For a state without, write initial and transition with Normal or MultivariateNormal and use "
        'Particle(proposal="auto"). Otherwise give the component some noise.'
    ),
    Status.LOW_PRECISION: (
        "The floating-point type cannot resolve the spread of the data or the state at their magnitude, or under so "
        'vague a prior; call jax.config.update("jax_enable_x64", True) first, centre the data, or narrow the prior. '
        "In float64, try Kalman(square_root=True)."
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "This observation has probability zero at every state that was tried; check the value, mark it as missing, "
        "or use an observation distribution that allows it."
    ),
    Status.FILTER_COLLAPSED: (
        "Almost no particle explains this observation, as after a gross outlier or under too vague a prior; raise "
        'num_particles, narrow the prior, or use a heavy-tailed observation. Particle(proposal="auto") guides the '
        "particles where initial and transition are Normal or MultivariateNormal and there is one mode."
    ),
    Status.THIN_BACKWARD_SAMPLE: (
        "Too few distinct particles lead to the state at this step for its spread to be estimated; raise "
        'num_particles, with proposal="auto" and widen=True. To filter a constant component, use method=Kalman().'
    ),
    Status.KINK_OR_EDGE: (
        "The mode sits at a kink or an edge of the density, where curvature gives no standard error; "
        "use sample() under Particle() for intervals, or transform the state so that the density is smooth."
    ),
    Status.NOT_CONVERGED: (
        'The search for the mode did not converge; raise max_iterations, or under Particle use iteration="newton".'
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "The information is not positive definite, so the estimate is no strict maximum and has no standard error; "
        "use sample() under Particle(), with more particles or starts."
    ),
    Status.POOR_LINEARISATION: (
        "The model bends or jumps too much within the state's uncertainty for a Gaussian approximation to "
        "follow; use sample() under Particle(), or narrow the prior."
    ),
    Status.NOT_FINITE: (
        "The method returned NaN, infinity or a negative variance here, though the model is valid at its estimates; "
        "check the method's arithmetic, or use another method."
    ),
    Status.MULTIPLE_MODES: (
        "The posterior has another mode with real mass here, which an approximation about one mode leaves out; use "
        'sample() or log_likelihood() under Particle(proposal="bootstrap") with many particles, or rule the other '
        "mode out with a narrower prior."
    ),
    Status.NOISY_LIKELIHOOD: (
        "So few particles carry the weight at these steps that the log-likelihood may be a nat or more off, though "
        'the states are usable; raise num_particles, with proposal="auto".'
    ),
    Status.DIFFUSE_START: (
        "A component of initial has an infinite scale, and either the data do not determine it or this method cannot "
        "start from it; give it a finite scale, or for a linear Gaussian model use method=Kalman()."
    ),
}


@public
class StatusWarning(RuntimeWarning, UserWarning):
    """Given once by a call outside `jit` whose result is not ok, or whose log-likelihood is over a nat uncertain.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings(action="error", category=sj.StatusWarning):
            result = sj.smooth(model, y)
        ```
    """


def flag(condition: Bool[Array, "*steps"], status: Status) -> Int[Array, "*steps"]:
    return namespace(condition).where(condition, np.int32(status), np.int32(Status.OK))


def root_cause(*codes: Int[Array, "..."]) -> Int[Array, "..."]:
    """The lowest code other than OK. Codes are ordered so that a cause comes before its symptoms."""
    xp = namespace(codes)
    return functools.reduce(lambda a, b: xp.where((a == 0) | ((b != 0) & (b < a)), b, a), codes)


def is_fatal(codes: Int[Array, "*steps"]) -> Bool[Array, "*steps"]:
    """Whether nothing can be computed from this step on."""
    return (
        ((codes > Status.OK) & (codes <= Status.NO_DENSITY))
        | (codes == Status.IMPOSSIBLE_OBSERVATION)
        | (codes == Status.DIFFUSE_START)
    )


def with_diffuse_failure(codes: Codes, failed: Bool[Array, ""] | bool) -> Codes:
    """Where a diffuse start has failed, every other status only follows from that."""
    return namespace(codes, failed).where(failed, at_first_step(len(codes), Status.DIFFUSE_START), codes)


def at_first_step(length: int, code: Any) -> Codes:
    """For a failure that belongs to no one step."""
    return namespace(code).where(np.arange(length) == 0, code, 0).astype(np.int32)


def _first(failed: Bool[Array, " T"]) -> Int[Array, ""]:
    """The first step that failed, or T."""
    xp = namespace(failed)
    return xp.argmax(xp.append(failed, True))


def from_first(failed: Bool[Array, " T"]) -> Bool[Array, " T"]:
    return namespace(failed).arange(len(failed)) >= _first(failed)


def first_failure(earlier: Codes, later: Codes | int = 0) -> Codes:
    """The statuses of two stages. What only follows from a fatal failure or a collapse is left out."""
    xp = namespace(earlier, later)
    if xp is np and not earlier.any():
        return earlier + later
    first, steps = _first(is_fatal(earlier)), xp.arange(len(earlier))
    symptom = (first < len(earlier)) | (xp.any(earlier == Status.FILTER_COLLAPSED) & (later > Status.FILTER_COLLAPSED))
    return root_cause(xp.where(steps > first, 0, earlier), xp.where(symptom, 0, later)).astype(np.int32)
