import collections

import numpy as np
import pytest

from tests.support.random_models import TYPICAL, verdicts

# Compiling is the cost, so each verb and method is met once or twice. `random_models.py` runs every pair.
CASES = {
    "linear": [
        *(("Kalman", verb, True) for verb in ("smooth", "filter", "sample", "forecast")),
        ("Kalman", "smooth", False),
        ("Laplace", "smooth", True),
        ("Particle", "smooth", True),
    ],
    "counts": [("Laplace", "smooth", True), ("Particle", "log_likelihood", True)],
    "bent": [("Kalman", "smooth", True)],
}


@pytest.mark.parametrize("family", CASES)
def test_random_models(family):
    right = collections.defaultdict(list)
    for seed in range(20):
        for case, (verdict, errors) in zip(CASES[family], verdicts(family, seed, CASES[family]), strict=True):
            assert verdict != "wrong", (seed, case, errors)
            right[case] += [errors] * (verdict == "right")
    for case, errors in right.items():
        assert len(errors) >= 16, case
        assert np.all(np.median(errors, axis=0) < TYPICAL), (case, np.median(errors, axis=0))
