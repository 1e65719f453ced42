import collections

import pytest

from tests.support.random_models import verdicts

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
    counts = collections.defaultdict(collections.Counter)
    for seed in range(20):
        for case, (verdict, errors) in zip(CASES[family], verdicts(family, seed, CASES[family]), strict=True):
            assert verdict != "wrong", (seed, case, errors)
            counts[case][verdict] += 1
    assert all(count["right"] >= 12 for count in counts.values()), counts
