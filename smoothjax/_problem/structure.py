"""What kind of model it is. That is learnt once from a trace, and decides which engine runs and what is compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.distributions.continuous import Distribution, Gaussian, MultivariateNormal, Normal
from .._model.distributions.foreign import is_discrete, is_pathwise, user_log_prob
from .._model.distributions.gaussians import gaussian_mean
from .._numerics.dependence import Link, links, varying
from .._numerics.types import Scalar, Vector


class Form(NamedTuple):
    """The form of the transition or of the observation. A user's own distribution has the defaults."""

    kind: type | None = None  # The built-in class.
    has_linear_mean: bool = False
    may_jump: bool = False  # Whether the state reaches a step in the mean, which no derivative shows.
    is_log_concave: bool = False  # Whether its log density is known to be concave in the state.
    # The rest are of a Gaussian.
    has_additive_noise: bool = False  # Whether the covariance is free of the state.
    has_fixed_matrix: bool = False  # Whether the mean's Jacobian is the same at every state and step.
    has_fixed_noise: bool = False  # The same for the covariance.
    has_period: bool = False

    @property
    def is_gaussian(self) -> bool:
        return self.kind is not None and issubclass(self.kind, Gaussian)

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear function of the state plus Gaussian noise."""
        return self.has_linear_mean and self.has_additive_noise


class Structure(NamedTuple):
    initial: Form
    transition: Form
    observation: Form
    is_simulator: bool
    can_simulate: bool  # Whether the transition has `sample`.
    needs_whole_rows: bool
    has_gradient: bool  # Whether the states' draws can be differentiated, or else their densities.
    is_twice_differentiable: bool  # JAX has no Hessian through a callback, a `while_loop` or a `custom_vjp`.
    # Whether the model reads a traced value that is none of its fields. A `custom_jvp` could not differentiate by that.
    has_traced_closure: bool = False

    @property
    def has_gaussian_states(self) -> bool:
        return self.initial.is_gaussian and self.transition.is_gaussian

    @property
    def has_additive_noise(self) -> bool:
        return self.initial.is_gaussian and self.transition.has_additive_noise

    @property
    def is_linear(self) -> bool:
        return self.initial.is_gaussian and self.transition.is_linear and self.observation.is_linear

    @property
    def has_gaussian_likelihood(self) -> bool:
        """Whether the observation's log density is exactly quadratic in the state. A wrapped angle's is not."""
        return self.observation.is_linear and not self.observation.has_period

    @property
    def has_gaussian_prior(self) -> bool:
        return self.initial.is_gaussian and self.transition.is_linear and not self.transition.has_period

    @property
    def has_gaussian_posterior(self) -> bool:
        return self.has_gaussian_prior and self.has_gaussian_likelihood

    @property
    def is_log_concave(self) -> bool:
        """Whether the posterior is, so that it has one mode and no other need be sought."""
        return self.has_gaussian_prior and (self.observation.is_log_concave or self.has_gaussian_likelihood)

    @property
    def can_be_guided(self) -> bool:
        return self.has_gaussian_states and self.is_twice_differentiable


def learn_structure(problem: Any) -> Structure:
    """Of a `Problem` whose arrays are traced."""
    x, step = problem.example
    states, observed = (problem.initial(), problem.transition(x, step)), problem.observation(x, step)
    structure = Structure(
        initial=Form(type(states[0]) if isinstance(states[0], Distribution) else None),
        transition=_form(problem.transition, states[1], x, step),
        observation=_form(problem.observation, observed, x, step),
        is_simulator=any(not hasattr(each, "log_prob") or is_discrete(each) for each in states),
        can_simulate=hasattr(states[1], "sample"),
        needs_whole_rows=not isinstance(observed, Distribution)
        and user_log_prob(observed, jnp.ones(problem.observation_shape)).shape != problem.observation_shape,
        has_gradient=all(is_pathwise(each) or hasattr(each, "log_prob") for each in states),
        is_twice_differentiable=True,
    )
    if structure.is_log_concave or not structure.has_gaussian_states:
        return structure

    def both(x: Vector) -> Scalar:
        return problem.log_observation(x, step) + gaussian_mean(problem.transition(x, step)).sum()

    return structure._replace(is_twice_differentiable=has_hessian(both, x))


def has_hessian(function: Callable[[Vector], Scalar], x: Any) -> bool:
    try:
        # A plain `jvp` of a `custom_vjp` fails only once it is batched or compiled.
        jax.eval_shape(lambda x: (jax.jacfwd(function)(x), jax.jvp(jax.grad(function), (x,), (x,))), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _form(function: Callable[[Vector, Any], Any], example: Any, x: Vector, step: Any) -> Form:
    if not isinstance(example, Distribution):
        return Form()
    names = [field.name for field in dataclasses.fields(example) if eqx.is_array(getattr(example, field.name))]
    noise = "cov" if isinstance(example, MultivariateNormal) else "scale" if isinstance(example, Normal) else None

    @jax.jit
    def parts(x: Vector, step: Any) -> dict[str, Array]:
        distribution = function(x, step)
        return {"_mean": distribution._moments()[0], **{name: getattr(distribution, name) for name in names}}

    jaxpr = jax.make_jaxpr(lambda x: parts(x, step))(x).jaxpr
    link = dict(zip(sorted(["_mean", *names]), links(jaxpr, [Link.IDENTITY]), strict=True))
    moving = [name for name in names if link[name] != Link.CONSTANT]
    is_concave = len(moving) <= 1 and all(example._concave_links.get(name) == link[name] for name in moving)
    form = Form(type(example), link["_mean"] in (Link.CONSTANT, Link.IDENTITY), link["_mean"] == Link.JUMPS, is_concave)
    if noise is None:
        return form

    def slope_and_noise(x: Vector, step: Any, direction: Vector) -> tuple[Array, Array]:
        values, slopes = jax.jvp(lambda x: parts(x, step), (x,), (direction,))
        return slopes["_mean"], values[noise]

    try:
        # The links know only the commonest operations. A derivative shows what else is linear, such as a loop.
        is_known = form.has_linear_mean and link[noise] == Link.CONSTANT
        by_state = (False, False) if is_known else varying(lambda z: slope_and_noise(z, step, x), x)
        by_step = varying(lambda step: slope_and_noise(x, step, x), step)
    except (TypeError, ValueError, NotImplementedError):  # JAX has no forward derivative of it.
        by_state, by_step = (True, link[noise] != Link.CONSTANT), (True, varying(lambda s: parts(x, s)[noise], step))
    return form._replace(
        has_linear_mean=not (by_state[0] or link["_mean"] in (Link.CUSTOM, Link.JUMPS)),
        is_log_concave=is_concave and "period" not in names,
        has_additive_noise=not by_state[1],
        has_fixed_matrix=not (by_state[0] or by_step[0]),
        has_fixed_noise=not (by_state[1] or by_step[1]),
        has_period="period" in names,
    )
