"""particles: the log-likelihood by each filter that it offers for a model. The least variance times seconds is kept.

For volatility those are the bootstrap, guided and auxiliary filters of its own `StochVol`, and each by quasi-Monte
Carlo. For the rates it has no proposal, so there is only the bootstrap filter, plain and by quasi-Monte Carlo.
"""

import argparse
import time

import numpy as np
import particles
from particles import distributions, state_space_models
from threadpoolctl import threadpool_limits

from benchmarks import problems, timing

NUM_PARTICLES, RUNS = 2048, 16


class Rates(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.MvNormal(
            loc=np.zeros(self.size), scale=self.sigma / np.sqrt(1 - self.phi**2), cov=np.eye(self.size)
        )

    def PX(self, t, xp):
        return distributions.MvNormal(loc=self.phi * xp, scale=self.sigma, cov=np.eye(self.size))

    def PY(self, t, xp, x):
        return distributions.IndepProd(*(distributions.Poisson(rate=np.exp(self.level + column)) for column in x.T))


def measure(name, fk, qmc):
    def one_run():
        smc = particles.SMC(fk=fk, N=NUM_PARTICLES, qmc=qmc, collect="off")
        smc.run()
        return smc.logLt

    one_run()
    start = time.perf_counter()
    values = [one_run() for _ in range(RUNS)]
    seconds = (time.perf_counter() - start) / RUNS
    return dict(filter=name + ", quasi-Monte Carlo" * qmc, variance=np.var(values, ddof=1), seconds=seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=["volatility", "rates"])
    parser.add_argument("--returns")
    options = parser.parse_args()
    y = problems.likelihood_data(options.problem, options.returns)
    if options.problem == "volatility":
        mu, phi, sigma = problems.VOLATILITY.values()
        model, names = (
            state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma),
            ["Bootstrap", "GuidedPF", "AuxiliaryPF"],
        )
    else:
        model, names, y = Rates(**problems.RATES), ["Bootstrap"], y[:, None]
    threadpool_limits(1)
    np.random.seed(0)
    found = [
        measure(name, getattr(state_space_models, name)(ssm=model, data=y), qmc)
        for name in names
        for qmc in (False, True)
    ]
    timing.emit(**min(found, key=lambda each: np.nan_to_num(each["variance"] * each["seconds"], nan=np.inf)))


if __name__ == "__main__":
    main()
