import io
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import nile

import smoothjax as sj
from benchmarks import problems
from smoothjax._cli import cache, main
from smoothjax._cli.arguments import parse
from smoothjax._cli.demo import exact_tanh
from smoothjax._cli.model_choice import build
from smoothjax._cli.preparation import prepared
from smoothjax._cli.reading.series import read_series

ENDS = ("", "_stderr", "_low", "_high")
OWN_MODEL = """
import smoothjax as sj

class Fixed(sj.Model):
    scale: float = sj.constant(default=%s)

    def initial(self):
        print("chatter")
        return sj.Normal(1000.0, 1000.0)

    def transition(self, x, k, u):
        return sj.Normal(x, self.scale)

    def observation(self, x, k, u):
        return sj.Normal(x, 120.0)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow = nile.load().data.astype(int).rename(columns={"volume": "flow"})
    flow.to_csv("flow.csv", index=False)
    flow[::-1].astype({"flow": float}).rename(columns=str.upper).to_csv(
        "saved.csv", index=False, sep=";", decimal=",", encoding="utf-16"
    )
    return tmp_path


def test_fits_smooths_forecasts_and_plots(folder, capsys):
    assert (
        main("smooth flow.csv --column flow --model local-level --output out.csv --plot out.png --forecast 3".split())
        == 0
    )
    out, err = capsys.readouterr()
    estimates = {row[0]: float(row[1]) for row in map(str.split, err.splitlines()) if row[0].endswith("_var")}
    assert estimates == pytest.approx(dict(level_var=1469.1, noise_var=15099), rel=1e-3) and not out
    table = pd.read_csv("out.csv", index_col="year")
    assert_allclose(table.loc[1970, ["state", "stderr"]].astype(float), [798.37, 63.5], atol=0.01)
    assert table.index[-1] == 1973 and table["forecast"].notna().sum() == 3 and set(table["status"]) == {"ok"}
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")

    assert main(["smooth", "saved.csv"]) == 0
    again = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(again) == ["YEAR", "state", "stderr", "low", "high", "status", *(f"signal{end}" for end in ENDS)]
    assert_allclose(again["state"], table["state"][:100])


def test_a_model_from_a_file_and_a_result_that_is_not_ok(folder, capsys):
    for scale, code in (("40.0", 0), ("-1.0", 1)):
        (folder / "own.py").write_text(OWN_MODEL % scale)
        assert main("smooth flow.csv --model own.py:Fixed --method kalman".split()) == code
        out, err = capsys.readouterr()
        assert len(pd.read_csv(io.StringIO(out))) == 100 and ("NOT OK" in err) == bool(code)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("smooth absent.csv", "absent.csv"),
        ("smooth flow.csv --column depth", "depth"),
        ("smooth flow.csv --model arima", "local-level"),
        ("smooth flow.csv --model broken.py:Model", "broken.py, line 1: ZeroDivisionError"),
        ("smooth flow.csv --output flow.csv", "is the input"),
        ("smooth flow.csv --plot out.doc", ".png"),
        ("smooth flow.csv --forecast -1", "whole number"),
        ("smooth flow.csv --model poisson-counts --method kalman --output out.csv", "Kalman needs"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(folder, capsys, arguments, message):
    (folder / "broken.py").write_text("1 / 0")
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err
    assert before == {path: path.read_bytes() for path in folder.glob("*.*")}


def run(capsys, frame, flags=""):
    frame.to_csv("data.csv", index=False)
    code = main(["smooth", "data.csv", *flags.split()])
    out, err = capsys.readouterr()
    return pd.read_csv(io.StringIO(out), index_col=0) if code == 0 else None, err


@pytest.mark.slow
def test_velocity_is_per_unit_of_time_and_the_path_is_drawn(folder, capsys):
    rng = np.random.default_rng(0)
    t = rng.uniform(0.05, 0.4, 60).cumsum()
    frame = pd.DataFrame(dict(time=t, east=rng.normal(8 * t, 0.1), north=rng.normal(-3 * t, 0.1)))
    found, err = run(capsys, frame, "--column east --column north --model constant-velocity --plot path.svg")
    assert_allclose(found[["velocity0", "velocity1"]].mean(), [8, -3], atol=0.05)
    assert_allclose(found["signal_east"], found["position0"])
    assert "per unit of 'time'" in err and "95% region" in (folder / "path.svg").read_text()


@pytest.mark.slow
def test_several_periods_with_a_forecast(capsys):
    rng, k = np.random.default_rng(0), np.arange(83)
    parts = {"seasonal_5": 2 * np.sin(2 * np.pi * k / 5), "seasonal_12.5": np.cos(2 * np.pi * k / 12.5)}
    frame = pd.DataFrame(dict(t=k, y=rng.normal(10 + sum(parts.values()), 0.1)))[:80]
    found, _ = run(capsys, frame, "--period 5 --period 12.5 --harmonics 1 --forecast 3 --plot parts.png")
    assert_allclose(found[list(parts)], pd.DataFrame(parts), atol=0.1)
    assert_allclose(found["forecast"][80:], found[["level", *parts]].sum(axis=1)[80:])


def test_counts_with_a_season_get_a_poisson_structural_model():
    options = parse("smooth x.csv --model poisson-counts --period 4".split())
    model = build(options, np.arange(9.0), None, uneven=False)
    assert (model.family, model.period) == ("poisson", 4)


def test_prices_and_constants_are_named(capsys):
    prices = pd.DataFrame(dict(t=range(6), close=[100, 101, np.nan, 99, 98, 102]))
    assert "add --prices" in run(capsys, prices, "--model stochastic-volatility")[1]
    table = prepared(parse("smooth data.csv --prices".split()), read_series("data.csv", columns=None))
    assert_allclose(table.values[:, 0], np.log(prices.close).diff())
    assert "is constant, at 5" in run(capsys, prices.assign(close=5))[1]


@pytest.mark.slow
def test_the_cache_is_used_by_a_like_file_can_be_turned_off_and_is_trimmed(folder, pytestconfig):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= dict(XDG_CACHE_HOME=str(folder), PYTHONPATH=str(pytestconfig.rootpath))
    pd.read_csv("flow.csv")[:90].to_csv("shorter.csv", index=False)

    def large_entries(*arguments):
        command = [sys.executable, "-m", "smoothjax", "smooth", *arguments]
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return {entry for entry in folder.glob("smoothjax/*") if entry.stat().st_size > 20_000}

    first = large_entries("flow.csv")
    assert first and large_entries("shorter.csv") == first
    (folder / "smoothjax/mine.txt").write_text("kept")
    cache.trim(folder / "smoothjax", 30_000)
    assert sum(entry.stat().st_size for entry in folder.glob("smoothjax/*-cache")) <= 30_000
    assert (folder / "smoothjax/mine.txt").exists()
    with cache.compilation_cache(False, []):
        assert not jax.config.jax_enable_compilation_cache


def test_a_terminal_is_told_what_is_being_done(monkeypatch):
    monkeypatch.setattr(sys, "stderr", type("Terminal", (io.StringIO,), dict(isatty=lambda _: True))())
    assert main("smooth flow.csv --output out.csv".split()) == 0
    assert all(word in sys.stderr.getvalue() for word in ("reading", "compiling", "smoothing"))


def test_help_imports_neither_jax_nor_pandas(pytestconfig):
    command = [sys.executable, "-X", "importtime", "-m", "smoothjax", "smooth", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=pytestconfig.rootpath)
    assert "--forecast" in done.stdout
    assert not {"jax", "pandas"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_the_demos_exact_answer():
    modes, spread = exact_tanh(sj.models.PaperTanh(), problems.load("tanh")[0])
    exact = problems.exact("tanh")
    assert np.abs(modes - exact.mode).max() < 1e-3
    assert_allclose(spread, exact.sd, rtol=1e-3)
