"""particles: 100 runs of the bootstrap filter and `backward_sampling_mcmc`, averaged over all paths.

- Systematic resampling when the effective sample size falls under a half, the default. Stratified, multinomial and
  resampling at every step take the same time, within noise, and are no more accurate.
- One Metropolis step backwards, as its documentation recommends, and as many paths as particles.
- No summaries are collected.
- One BLAS thread: a second doubles the CPU seconds on "linear" and saves no wall time.
- One process, so one core. `particles.multiSMC` can spread the runs over processes, which would at best divide the
  wall seconds by the number of cores; CPU seconds are the comparison that this does not change.

The first call includes numba's compilation of the resampling.
"""

import numpy as np
import particles
from particles import distributions, kalman, state_space_models
from threadpoolctl import threadpool_limits

from benchmarks import peers, problems

PROBLEMS = ("linear", "tanh", "student")


class Scalar(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PY(self, t, xp, x):
        return distributions.Normal(loc=self.h * x)


class Tanh(Scalar):
    def PX(self, t, xp):
        return distributions.Normal(loc=problems.tanh_drift(xp, t), scale=self.scale)


class Student(Scalar):
    def PX(self, t, xp):
        return distributions.Student(df=self.df, loc=self.phi * xp, scale=self.scale)


def linear(F, Q, H, R, m0, P0):
    return kalman.MVLinearGauss(F=F, G=H, covX=Q, covY=R, mu0=m0, cov0=P0)


def prepare(problem, dtype):
    y, params = problems.load(problem)
    model = {"linear": linear, "tanh": Tanh, "student": Student}[problem](**params)
    bootstrap = state_space_models.Bootstrap(ssm=model, data=y)
    size = problems.NUM_PARTICLES
    threadpool_limits(1)

    def one_run():
        smc = particles.SMC(fk=bootstrap, N=size, store_history=True, collect="off")
        smc.run()
        return np.mean(smc.hist.backward_sampling_mcmc(size), axis=1)

    def smooth():
        np.random.seed(0)
        return np.mean([one_run() for _ in range(problems.NUM_REPEATS)], axis=0), None

    return smooth


if __name__ == "__main__":
    peers.run("particles", prepare, dict.fromkeys(PROBLEMS, ["float64"]), dict.fromkeys(PROBLEMS, 1))
