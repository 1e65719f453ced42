import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax import plot
from tests.support.cases import AR, KEY, T, ar_series

Y = ar_series()[1]
SERIES = pd.Series(Y, pd.period_range("2001-01", periods=T, freq="M")).astype("Float64")
KALMAN = sj.Kalman()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_nullable_pandas_objects_in_and_frames_out():
    expected = sj.smooth(AR(), Y, method=KALMAN)
    for y in (SERIES, SERIES.to_frame(), SERIES.astype(object)):
        assert y.isna().to_numpy().sum() == 3
        frame = sj.smooth(AR(), y, method=KALMAN).to_frame(index=y.index, names="level")
        assert list(frame) == ["level", "stderr", "low", "high", "status"] and frame.index.equals(SERIES.index)
        assert_allclose(frame["high"], expected.state + 1.959964 * expected.stderr, atol=1e-6)
    with pytest.raises(ValueError, match="2 labels"):
        expected.to_frame(index=[1, 2])
    with pytest.raises(ValueError, match="level is 95"):
        expected.interval(95)


def test_a_frame_of_inputs_is_read_by_label():
    inputs = pd.DataFrame({"a": np.arange(T), "b": np.arange(T) % 2 == 0}, SERIES.index).convert_dtypes()
    model = sj.models.Structural(1.0, 0.0, 1.0, 0.1, coefficients=[2.0, 100.0])
    future = pd.DataFrame({"b": [False, True], "a": [5, 5]})
    ahead = sj.forecast(model, SERIES, inputs=inputs, steps=2, future_inputs=future).to_frame()
    assert_allclose(np.diff(ahead["mean"]), 100)
    with pytest.raises(ValueError, match="different pandas indexes"):
        sj.smooth(model, SERIES, inputs=inputs[::-1])
    with pytest.raises(ValueError, match="holds times"):
        sj.smooth(model, SERIES, inputs=inputs.assign(a=pd.Timestamp("2001")))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_paths_go_to_arviz_and_to_a_picture():
    import arviz

    drawn = sj.sample(AR(), Y, num_paths=50, method=KALMAN, key=KEY)
    modern = int(arviz.__version__.split(".")[0]) >= 1
    data = arviz.from_dict({"posterior": drawn.to_dict()}) if modern else arviz.from_dict(posterior=drawn.to_dict())
    assert_allclose(data.posterior["state"].mean(("chain", "draw")), drawn.to_frame()["state"])
    assert_allclose(plot.paths(drawn, SERIES, count=3).lines[2].get_ydata(), drawn.paths[2])


def labels(ax):
    return set(ax.get_legend_handles_labels()[1])


def test_states_with_gaps_on_the_axes_given():
    result, (_, ax) = sj.smooth(AR(), Y, method=KALMAN), plt.subplots()
    assert plot.states(result, SERIES, ax=ax) is ax
    assert labels(ax) == {"state", "95% interval", "data", "missing"}
    assert_allclose(ax.lines[0].get_ydata(), result.state)
    assert "innovation" in plot.diagnostics(result).get_ylabel()


def test_a_forecast_continues_the_index():
    ax = plot.forecast(sj.forecast(AR(), Y, steps=5, method=KALMAN), SERIES)
    assert ax.lines[0].get_xdata()[0] == np.datetime64("2006-01")


def test_diagnostics_mark_the_flagged_steps():
    with pytest.warns(sj.StatusWarning):
        result = sj.smooth(AR(), np.where(np.arange(T) == 9, 80, Y), method=sj.Particle(proposal="bootstrap"), key=KEY)
    assert {"filter", "backward", "filter collapsed"} <= labels(plot.diagnostics(result))


def test_a_fits_history():
    fitted = sj.fit(AR(), ar_series(200)[1], method=KALMAN)
    assert_allclose(plot.history(fitted).lines[0].get_ydata(), fitted.history)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    result = jax.device_get(sj.smooth(AR(), Y, method=KALMAN))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.states(result)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_frame()
