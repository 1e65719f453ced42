"""`Kalman` beside statsmodels at the sizes of structural and factor models, in float64, taking turns in one process."""

import itertools
import time
import warnings

import jax
import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

import smoothjax as sj
from benchmarks.report import header, row
from benchmarks.timing import in_turns, measure, once

VARIANCES = [1.0, 0.1, 0.001, 0.01]


def with_gaps(y, share):
    return np.where(np.random.default_rng(1).uniform(size=y.shape) < share, np.nan, y)


def seasonal(period, length, gaps):
    model = sj.models.Structural(VARIANCES[0], 0.0, 1.0, *VARIANCES[1:], period=period)
    y = with_gaps(np.asarray(sj.simulate(model, length, key=jax.random.key(0))[1]), gaps)
    return sj.models.Structural(VARIANCES[0], 0.0, np.inf, *VARIANCES[1:], period=period), y


def structural_peer(y, period, exact):
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=exact)
    peer.update(VARIANCES)
    return peer.ssm


def factors(gaps):
    rng = np.random.default_rng(0)
    m = dict(F=0.8 * np.eye(3), H=rng.normal(size=(100, 3)), Q=np.eye(3), R=np.diag(rng.uniform(0.5, 2, 100)))
    model = sj.models.LinearGaussian(**m, m0=np.zeros(3), P0=np.eye(3) / 0.36)
    y = with_gaps(np.asarray(sj.simulate(model, 300, key=jax.random.key(0))[1]), gaps)

    def peer(collapsed):
        ssm = kalman_smoother.KalmanSmoother(100, 3, transition=m["F"], design=m["H"], state_cov=m["Q"], obs_cov=m["R"])
        ssm.bind(y)
        ssm["selection"], ssm.filter_collapsed = np.eye(3), collapsed
        ssm.initialize_known(np.zeros(3), np.asarray(model.P0))
        return ssm

    return model, y, peer


def fastest(make):
    """statsmodels' fastest setting, asked only for the states and their covariances. `make(flag)` has one switch."""
    calls = []
    for flag, univariate in itertools.product((False, True), repeat=2):
        ssm = make(flag)
        ssm.filter_univariate = univariate
        ssm.set_conserve_memory(kalman_filter.MEMORY_NO_LIKELIHOOD | kalman_filter.MEMORY_NO_STD_FORECAST)
        ssm.set_smoother_output(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
        calls.append(ssm.smooth)
    return min(calls, key=lambda call: measure(call, 1).wall)


def smoothing(name, gaps, model, y, make):
    def ours():
        return jax.block_until_ready(sj.smooth(model, y))

    result, exact = ours(), make(True).smooth().smoothed_state.T
    error = np.max(np.abs(result.state - exact) / result.stderr)
    theirs, mine = in_turns([fastest(make), ours], 5)
    assert result.ok
    row(f"smooth, {name}", f"{gaps:.0%}", theirs, mine, theirs / mine, float(error))


def fitting(period, length, gaps):
    _, y = seasonal(period, length, gaps)

    def theirs():
        return sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True).fit(disp=False)

    def ours():
        return sj.fit(sj.models.Structural.from_data(y, trend=True, period=period), y, progress=False)

    start = time.perf_counter()
    fitted = ours()
    first, (seconds, peer), mine = time.perf_counter() - start, once(theirs), once(ours)[0]
    assert fitted.ok
    row(
        f"fit, period {period}, T {length}",
        f"{gaps:.0%}",
        seconds,
        mine,
        seconds / mine,
        first,
        fitted.log_likelihood - peer.llf,
    )


def main(options):
    with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        header("Smoothing at size", "work", "gaps", "statsmodels s", "smoothjax s", "ratio", "largest error")
        for (period, length), gaps in itertools.product([(12, 1000), (52, 520), (168, 200)], (0, 0.1)):
            model, y = seasonal(period, length, gaps)
            smoothing(
                f"period {period}, T {length}",
                gaps,
                model,
                y,
                lambda exact, y=y, p=period: structural_peer(y, p, exact),
            )
        for gaps in (0, 0.1):
            smoothing("3 factors, 100 series, T 300", gaps, *factors(gaps))
        columns = "statsmodels s", "smoothjax s", "ratio", "our first fit s", "our log-likelihood less theirs"
        header("Fitting at size", "work", "gaps", *columns)
        for (period, length), gaps in itertools.product([(52, 520), (12, 1000)], (0, 0.1)):
            fitting(period, length, gaps)
