"""Finishing a fit under a noisy method: Newton's steps on an unbiased score, the verdict, and the standard errors."""

from typing import NamedTuple

import numpy as np

from ..._methods.particle import Particle
from ..record import Mask, Outcome, Stopped, Uncertainty
from ..space import Point
from .curvature import has_share_in, on_boundary, whitening
from .differences import TARGET_ERROR, ByScores, ByValues, Information, Steps, gather, limited, standard_error

Probe = ByScores | ByValues

# These limits trade time against Monte Carlo error. To check a change to one, fit a linear Gaussian model under
# `Particle` with many keys, and compare the estimates and standard errors with those under `Kalman`.

# A fit is ok within this many nats of the maximum. Keys are added until the score's noise alone would cost under
# `_NOISE_GAIN`.
CONVERGED_GAIN, _NOISE_GAIN = 0.1, 0.015
# A step that expects less than the first gain ends close enough to measure the information. After one that expects
# more than the second (a standard error), the rough information is taken again.
_LAST_STEP_GAIN, _STALE_GAIN = 0.05, 0.5
# Noise makes the estimated gain a sum of squared normals, which seldom passes this many times its mean.
_NOISE_MULTIPLE = 2
_MAX_NEWTON_STEPS, _MAX_SIMULATOR_STEPS, _MAX_PILOTS = 6, 2, 4
# A difference across more than this in a log, for each standard error of its length, is biased by several per cent.
_LOG_STEP_PER_LENGTH = 0.8
# A Newton step spans at most this many difference steps. It is halved, up to `_MAX_HALVINGS` times, while the loss
# rises by over `_RISE_ERRORS` Monte Carlo errors. A step that expects less than `CONVERGED_GAIN` is not checked.
_TRUST_RADIUS, _MAX_HALVINGS, _RISE_ERRORS = 4, 3, 2
# The fewest keys from which an error is estimated; but with a control the noise is far below what matters, and for a
# simulator each key is a whole stencil of filters. A rough information takes a third as many.
_MIN_KEYS, _FEW_KEYS = 9, 3
# An estimate may use as many keys as this number of particles times steps pays for, from twice the fewest up to
# these limits. A
# simulator's draws cost far more than a Gaussian's.
_PARTICLE_STEP_BUDGET, _SIMULATOR_STEP_BUDGET = 4e8, 1e7
_INFORMATION_KEYS, _SCORE_KEYS = 100, 400
# A direction is flat if even the longest step changes the loss by less than half of this: for a log, a standard error
# over 7. Otherwise its curvature must be `_RESOLVED_ERRORS` Monte Carlo errors from zero to give a standard error.
_FLAT_CURVATURE, _FLAT_ERRORS, _RESOLVED_ERRORS = 3e-3, 2, 3
# A log or logit is at its boundary if its curvature is surely under this (a standard error over 4.5).
_BOUNDARY_CURVATURE = 0.05
# Steps are in scale once a round changes none by more than this factor.
_SETTLED_FACTOR = 2.0


class _Newton(NamedTuple):
    step: Point
    gain: float
    noise: float  # What noise in the score adds to `gain`, and takes from the step's real gain.

    def is_within(self, gain: float) -> bool:
        return self.gain <= gain + _NOISE_MULTIPLE * self.noise


class NoisyNewton:
    """`probes` run from the unbiased to the least noisy. `known` is what a control has found of the parameters."""

    def __init__(self, probes: list[Probe], scales: Point, known: Uncertainty | None = None) -> None:
        self._probes, self._known, self._objective = probes, known, probes[0].objective
        self._length, self._bounded = probes[0].length, self._objective.space.bounded
        self._longest = np.where(self._bounded, _LOG_STEP_PER_LENGTH * self._length, 2 * scales)
        self._flat = _FLAT_CURVATURE if known is None else 0
        self._min_keys = _MIN_KEYS if known is None and self._objective.has_gradient else _FEW_KEYS
        self._scales = scales

    def finish(self, z: Point, polish: bool, steps: Steps | None = None) -> Outcome:
        """Standard errors at `z`, and whether it is the maximum. With `polish`, Newton's steps come first.

        `steps` is a guess at the standard errors and their directions.
        """
        information = self._first_information(z, steps)
        if not information.steps.size:
            return Outcome(z, True, "converged", self._known)
        # A simulator's rough information is too noisy to steer by, and iterated filtering has ended close.
        if polish and self._objective.has_gradient:
            z, information = self._approach(z, information, self._newton(z, information), refresh=self._known is None)
        information = self._precise_information(z, information)
        newton = self._newton(z, information)
        if polish and not newton.is_within(CONVERGED_GAIN):
            is_far, z = not newton.is_within(_STALE_GAIN), self._approach(z, information, newton, refresh=False)[0]
            information = self._precise_information(z, information) if is_far else information
            newton = self._newton(z, information)
        return self._verdict(z, information, newton, polish)

    def _approach(
        self, z: Point, information: Information, newton: _Newton, refresh: bool
    ) -> tuple[Point, Information]:
        damping = 1.0
        for _ in range(_MAX_NEWTON_STEPS if self._objective.has_gradient else _MAX_SIMULATOR_STEPS):
            if (moved := self._advance(z, newton._replace(step=damping * newton.step))) is z:
                break
            z, before = moved, newton
            if before.is_within(_LAST_STEP_GAIN):
                break
            if refresh and not before.is_within(_STALE_GAIN):
                information = self._pilot_information(z, information.rescaled(self._length, self._longest))
            newton = self._newton(z, information)
            damping /= 1 + (newton.gain > before.gain)  # The last step overshot.
        return z, information

    def _verdict(self, z: Point, information: Information, newton: _Newton, polish: bool) -> Outcome:
        falling = information.curvatures < -_RESOLVED_ERRORS * information.errors - _BOUNDARY_CURVATURE
        if not newton.is_within(CONVERGED_GAIN):
            reason = (
                f"the log-likelihood could still rise by about {newton.gain - newton.noise:.1f}; fit again from here"
            )
        elif newton.noise > CONVERGED_GAIN:
            reason = "the log-likelihood is too noisy to show that this is its maximum; raise num_particles"
        elif falling.any():
            reason = "the log-likelihood curves upwards here, so this is no maximum; fit again from another start"
        else:
            # A simulator's last step is within the error of its differences, and could do as much harm as good.
            return Outcome(
                z + (polish and self._objective.has_gradient) * newton.step,
                True,
                "converged",
                self._uncertainty(z, information),
            )
        return Outcome(z, False, reason)

    def _most_keys(self, evaluations: int, limit: int) -> int:
        budget = _PARTICLE_STEP_BUDGET if self._objective.has_gradient else _SIMULATOR_STEP_BUDGET
        method = self._objective.method
        particles = method.num_particles * method.num_repeats if isinstance(method, Particle) else 1
        work = evaluations * self._objective.num_steps * particles
        return int(np.clip(budget / work, 2 * self._min_keys, limit))

    def _first_information(self, z: Point, guess: Steps | None) -> Information:
        probe = self._probes[0]
        if self._known is None or not isinstance(probe, ByScores) or probe.control is None:
            lengths = 2 * self._length * self._scales / np.sqrt(self._objective.num_steps)
            steps = np.diag(lengths) if guess is None else self._length * guess
            return self._pilot_information(z, limited(steps, self._longest))
        spreads = np.sqrt(self._known.cov.diagonal())
        units = np.where(spreads > 0, spreads, 1)
        values, vectors = np.linalg.eigh(self._known.cov / units / units[:, None])
        kept = values > len(z) * np.finfo(float).eps * values[-1]  # The rest are held at a boundary, or flat.
        steps = limited(self._length * spreads[:, None] * vectors[:, kept] * np.sqrt(values[kept]), self._longest)
        return Information.of(steps, (steps.T @ probe.control[1] @ steps)[None])

    def _pilot_information(self, z: Point, steps: Steps) -> Information:
        for _ in range(_MAX_PILOTS if self._objective.has_gradient else _MAX_SIMULATOR_STEPS):
            pilot = Information.of(
                steps, gather(self._probes[-1].information(z, steps), self._min_keys // _FEW_KEYS, 0, bool)
            )
            steps = pilot.rescaled(self._length, self._longest)
            changes = np.abs(steps).max(axis=0) / np.abs(pilot.steps).max(axis=0)
            if np.all(np.abs(np.log(changes)) < np.log(_SETTLED_FACTOR)):
                return pilot
        return pilot  # pyright: ignore[reportPossiblyUnboundVariable]

    def _precise_information(self, z: Point, pilot: Information) -> Information:
        """From the least biased probe whose noise the keys can pay for."""
        steps = pilot.rescaled(self._length, self._longest)
        most = self._most_keys(self._probes[0].evaluations(steps.shape[1]), _INFORMATION_KEYS)

        def error(samples: np.ndarray, keys: int) -> float:
            return Information.of(steps, samples).relative_error(self._flat) * np.sqrt(len(samples) / keys)

        def is_hopeless(samples: np.ndarray) -> bool:
            return probe is not self._probes[-1] and error(samples, most) > 2 * TARGET_ERROR

        def is_enough(samples: np.ndarray) -> bool:
            return error(samples, len(samples)) < TARGET_ERROR or is_hopeless(samples)

        for probe in self._probes:
            samples = gather(probe.information(z, steps), self._min_keys, most, is_enough)
            if not is_hopeless(samples):
                break
        return Information.of(steps, samples)  # pyright: ignore[reportPossiblyUnboundVariable]

    def _newton(self, z: Point, information: Information) -> _Newton:
        curvatures = information.safe_curvatures(self._flat)

        def solve(samples: np.ndarray) -> _Newton:
            slopes = samples.mean(axis=0)
            lengths = -slopes / curvatures
            step = information.steps @ np.clip(lengths, -_TRUST_RADIUS, _TRUST_RADIUS)
            return _Newton(
                step, float(-slopes @ lengths / 2), float(np.sum(standard_error(samples) ** 2 / curvatures) / 2)
            )

        def is_enough(samples: np.ndarray) -> bool:
            newton = solve(samples)
            return newton.noise < max(_NOISE_GAIN, newton.gain / _MIN_KEYS)

        most = self._most_keys(1 if self._objective.has_gradient else 2 * len(curvatures), _SCORE_KEYS)
        return solve(gather(self._probes[0].score(z, information), self._min_keys, most, is_enough))

    def _advance(self, z: Point, newton: _Newton) -> Point:
        """The point after Newton's step, or `z` itself if no part of it helps."""
        objective = self._objective
        for halvings in range(_MAX_HALVINGS + 1):
            trial = z + newton.step / 2**halvings
            keys = [objective.next_key_index() for _ in range(_FEW_KEYS if newton.gain > CONVERGED_GAIN else 1)]
            after = [objective(trial, key) for key in keys]
            if not all(each.is_finite for each in after):
                continue
            if len(keys) > 1:
                rises = np.array([each.value - objective(z, key).value for each, key in zip(after, keys, strict=True)])
                if rises.mean() > _RISE_ERRORS * standard_error(rises):
                    continue
            objective.record.add(after[0])
            return trial
        return z

    def _uncertainty(self, z: Point, information: Information) -> Uncertainty:
        nowhere = np.zeros(len(z), bool)
        at_boundary, not_identified = (nowhere, nowhere) if self._known is None else self._known[1:3]
        if self._known is None:
            at_boundary, information = self._without_boundary(z, information)
        steps, curvatures, errors = information.steps, information.curvatures, information.errors
        flat = np.abs(curvatures) + _FLAT_ERRORS * errors < self._flat
        resolved = ~flat & (curvatures > _RESOLVED_ERRORS * errors)
        root = steps[:, resolved] / np.sqrt(curvatures[resolved])
        loadings = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), np.finfo(float).tiny)
        not_identified = not_identified | has_share_in(loadings[:, flat], 1)
        return Uncertainty(root @ root.T, at_boundary, not_identified, has_share_in(loadings[:, ~flat & ~resolved], 1))

    def _without_boundary(self, z: Point, information: Information) -> tuple[Mask, Information]:
        inverse = np.linalg.inv(information.steps)
        samples = inverse.T @ information.samples @ inverse
        mean, errors = samples.mean(axis=0), standard_error(samples).diagonal()
        # Rounding in the change of basis would give an unused parameter a curvature.
        curvatures = np.where(np.abs(mean.diagonal()) > np.finfo(float).eps ** 0.75, mean.diagonal(), 0)
        at_boundary = on_boundary(z, curvatures, self._bounded, _BOUNDARY_CURVATURE - _FLAT_ERRORS * errors)
        if not at_boundary.any():
            return at_boundary, information
        inside = np.flatnonzero(~at_boundary)
        steps = np.zeros((len(z), len(inside)))
        steps[inside] = self._length * whitening(mean[inside[:, None], inside], np.finfo(float).eps)
        steps = limited(steps, self._longest)
        return at_boundary, Information.of(steps, steps.T @ samples @ steps)


def finish_or_stop(search: NoisyNewton, z: Point, steps: Steps | None = None) -> Outcome:
    try:
        return search.finish(z, True, steps)
    except Stopped as stop:
        return Outcome(z, False, str(stop))
