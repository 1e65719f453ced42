import csv
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from smoothjax._cli.errors import InputError
from smoothjax._cli.writing.files import check_destinations, to_csv, write_whole


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.csv"
    path.write_bytes(b"old")
    return path


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_usable_destinations_are_left_untouched(tmp_path, old):
    check_destinations([old, tmp_path / "new.png", Path(os.devnull), Path(os.devnull)], [tmp_path / "input.csv"])
    assert files(tmp_path) == {"old.csv": b"old"}


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_refused_under_any_name(tmp_path, old, link):
    link(old, tmp_path / "alias")
    for output in (old, tmp_path / "alias"):
        with pytest.raises(InputError, match="is the input"):
            check_destinations([output], [old])


@pytest.mark.parametrize(
    ("names", "message"),
    [(["a", "a"], "same file"), (["absent/a"], "no folder"), (["."], "directory"), (["a" * 300], "cannot write")],
)
def test_unusable_destinations(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        check_destinations([tmp_path / name for name in names], [])


def test_unwritable_destinations(tmp_path, old, monkeypatch):
    # Permission bits do not bind root, who may be running the tests.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(InputError, match="not writable"):
        check_destinations([tmp_path / "new"], [])
    with pytest.raises(InputError, match="read-only"):
        check_destinations([old], [])


def test_files_get_ordinary_permissions(tmp_path, old):
    ordinary = old.stat().st_mode
    old.chmod(0o640)
    write_whole({old: b"a", tmp_path / "new": b"b"})
    assert files(tmp_path) == {"old.csv": b"a", "new": b"b"}
    assert (old.stat().st_mode & 0o777, (tmp_path / "new").stat().st_mode) == (0o640, ordinary)


def test_a_link_is_written_through(tmp_path, old):
    (tmp_path / "link").symlink_to(old)
    write_whole({tmp_path / "link": b"new"})
    assert (tmp_path / "link").is_symlink() and old.read_bytes() == b"new"


def test_a_failed_write_changes_nothing(tmp_path, old):
    with pytest.raises(InputError, match="absent"):
        write_whole({old: b"a", tmp_path / "absent" / "b": b"b"})
    assert files(tmp_path) == {"old.csv": b"old"}


@pytest.mark.parametrize(("failure", "raised"), [(PermissionError, InputError), (KeyboardInterrupt, KeyboardInterrupt)])
def test_a_failed_rename_undoes_the_others(tmp_path, old, monkeypatch, failure, raised):
    replace = os.replace

    def fail_on_last(source, target):
        if target.name == "last":
            raise failure
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_on_last)
    with pytest.raises(raised):
        write_whole({old: b"a", tmp_path / "new": b"b", tmp_path / "last": b"c"})
    assert files(tmp_path) == {"old.csv": b"old"}


def test_standard_output_is_continued_not_replaced(capfd):
    print("before")
    check_destinations([Path("/dev/stdout")], [])
    write_whole({Path("/dev/stdout"): b"table\n"})
    assert capfd.readouterr().out == "before\ntable\n"


def test_a_pipe_stays_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_whole({pipe: b"table"})
        assert reader.read() == b"table" and pipe.is_fifo()


def test_csv_keeps_numbers_exact():
    frame = pd.DataFrame({"level": [-0.1 - 0.2, np.nan]}, index=pd.Index([-1, 0], name="level"))
    assert to_csv(frame) == "level,level\n-1,-0.30000000000000004\n0,\n"


@pytest.mark.parametrize(
    ("text", "written"),
    [
        *[(text, "'" + text) for text in ("=1+1", "+A1", "-2+3", "@SUM(A1)", " =1")],
        ("a;=1", "a;'=1"),
        *[(text, text) for text in ("-1.5", "2024-01-31", 'a, "b"')],
    ],
)
def test_csv_keeps_text_as_text(text, written):
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    assert list(csv.reader(io.StringIO(to_csv(frame)))) == [[written] * 2] * 2
