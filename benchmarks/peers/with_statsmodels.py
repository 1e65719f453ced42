"""statsmodels: its Cython `KalmanSmoother`, used directly, without the model and results classes of `MLEModel`.

- Only the smoothed state and its covariance are asked for, and neither the likelihood of each step nor the
  standardised forecast errors are kept.
- The univariate filter, which takes about a quarter less time than the conventional one. The classical and
  alternative smoothers are slower than that, and the Chandrasekhar recursions give a wrong answer from this start.
- Building the model and binding the data are not timed.
"""

import numpy as np
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

from benchmarks import peers, problems


def prepare(problem, dtype):
    y, params = problems.load(problem)
    size = len(params["m0"])
    model = kalman_smoother.KalmanSmoother(k_endog=y.shape[1], k_states=size)
    model.bind(y)
    model["transition"], model["state_cov"], model["selection"] = params["F"], params["Q"], np.eye(size)
    model["design"], model["obs_cov"] = params["H"], params["R"]
    model.initialize_known(params["m0"], params["P0"])
    model.set_filter_method(kalman_filter.FILTER_UNIVARIATE)
    model.set_conserve_memory(kalman_filter.MEMORY_NO_LIKELIHOOD | kalman_filter.MEMORY_NO_STD_FORECAST)
    model.set_smoother_output(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)

    def smooth():
        result = model.smooth()
        return result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1)

    return smooth


if __name__ == "__main__":
    peers.run("statsmodels", prepare, dict(long=["float64"]), dict(long=5))
