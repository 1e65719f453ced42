"""What a release stored still opens. Each folder here was written by `record.py` under that release."""

import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.stored.record import Y

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/objects.pickle"))
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def load(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


@each_release
def test_pickles_open_whole(folder):
    old = load(folder)
    assert old["method"] == sj.Particle(200, 2, discount=0.5)
    assert old["status"] is sj.Status.NOT_CONVERGED and old["verb"] is sj.smooth
    assert_allclose(old["distribution"].log_prob([0, 0]), -1.837877066)
    assert_allclose(sj.smooth(old["model"], Y).state, old["kalman"].state, atol=1e-9)
    for name in ("kalman", "particle", "forecast", "fit"):
        rebuilt = jax.tree.map(lambda leaf: leaf, old[name])
        assert rebuilt.ok and "ok" in repr(rebuilt) and len(rebuilt.to_frame())


@each_release
def test_pickles_open_before_the_package_is_imported(folder):
    script = "import pickle, sys; assert pickle.load(open(sys.argv[1], 'rb'))['kalman'].ok"
    subprocess.run([sys.executable, "-c", script, folder / "objects.pickle"], check=True)


@each_release
def test_serialised_leaves_fill_a_new_model(folder):
    blank = sj.models.Structural.from_data(Y, period=2)
    model = eqx.tree_deserialise_leaves(folder / "model.eqx", blank)
    assert_allclose(jax.tree.leaves(model), [0.5, 1.0, 3.0, 0.25, 0.125])


def test_new_pickles_name_only_public_paths():
    new = load(RELEASES[0])
    new["fit"] = sj.fit(new["fit"].model, Y)
    assert b"smoothjax._" not in pickle.dumps(new) and b"models._" not in pickle.dumps(new)
    assert all(getattr(sj, name).__module__ == "smoothjax" for name in sj.__all__)


def test_a_field_that_a_pickle_lacks_takes_its_default():
    method = object.__new__(sj.Laplace)
    method.__setstate__({"tolerance": 0.5})
    assert jax.tree.structure(method) == jax.tree.structure(sj.Laplace(tolerance=0.5))
