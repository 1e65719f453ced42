import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import nile

import smoothjax as sj
from benchmarks import problems
from smoothjax._cli import main
from smoothjax._cli.demo import exact_tanh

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
    assert list(again) == ["YEAR", "state", "stderr", "low", "high", "status"]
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
