"""Writing results: whole or not at all, and never over an input."""

import contextlib
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ..errors import InputError

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# A spreadsheet set to split at semicolons or tabs starts a new cell after each.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")


def check_destinations(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Raise `InputError` for an output that cannot or must not be written, before any work is spent on it."""
    for i, output in enumerate(outputs):
        try:
            fault = _fault(output, outputs[:i], inputs)
        except OSError as error:
            fault = error.strerror
        if fault:
            raise InputError(f"cannot write {output}: {fault}")


def _fault(output: Path, earlier: Sequence[Path], inputs: Sequence[Path]) -> str | None:
    if output.is_dir():
        return "it is a directory; give a file name"
    for source in inputs:
        if source.is_file() and _same(output, source):
            return f"it is the input {source}; choose another name"
    if not _same(output, Path(os.devnull)) and any(_same(output, other) for other in earlier):
        return "two outputs would go to the same file"
    if _descriptor(output) is not None:
        return None
    if output.exists() and not os.access(output, os.W_OK):
        return "it is read-only"
    if _is_stream(output):
        return None
    folder = _target(output).parent
    if not folder.is_dir():
        return f"there is no folder {folder}"
    if not os.access(folder, os.W_OK | os.X_OK):
        return f"the folder {folder} is not writable"
    return None


def _target(path: Path) -> Path:
    """The file behind any symbolic links, which a rename would otherwise replace."""
    return Path(os.path.realpath(path))


def _same(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else _target(first) == _target(second)


def _descriptor(path: Path) -> int | None:
    """The open descriptor that the path names. The shell may have pointed it at a file, to append to."""
    name = os.path.abspath(path)
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(match[1]) if match else {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


def _is_stream(path: Path) -> bool:
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def write_whole(contents: Mapping[Path, bytes]) -> None:
    """Write every file, or raise `InputError` and leave them all as they were.

    Devices and pipes are written directly, once the files are ready to be moved into place.
    """
    drafts: dict[Path, Path] = {}
    backups: dict[Path, Path] = {}
    replaced: list[Path] = []
    path = None
    try:
        for path, data in contents.items():
            if not _is_stream(path):
                target = _target(path)
                drafts[path] = _beside(target)
                _write_draft(drafts[path], data, target)
                if target.exists():
                    backups[target] = _beside(target)
                    _keep(target, backups[target])
        for path, data in contents.items():
            if path not in drafts:
                _write_stream(path, data)
        for path, draft in drafts.items():
            os.replace(draft, _target(path))
            replaced.append(_target(path))
    except BaseException as error:
        for target in replaced:
            with contextlib.suppress(OSError):
                os.replace(backups.pop(target), target) if target in backups else target.unlink()
        if isinstance(error, OSError):
            raise InputError(f"cannot write {path}: {error.strerror or error}") from None
        raise
    finally:
        for leftover in (*drafts.values(), *backups.values()):
            with contextlib.suppress(OSError):
                leftover.unlink()


def _beside(target: Path) -> Path:
    return target.with_name(f".smoothjax-{secrets.token_hex(8)}.tmp")


def _write_draft(draft: Path, data: bytes, target: Path) -> None:
    # Not tempfile, whose files ignore the umask and are private to their owner.
    with draft.open("xb") as file:
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _keep(target: Path, backup: Path) -> None:
    try:
        os.link(target, backup)
    except OSError:
        # Some file systems have no hard links.
        shutil.copy2(target, backup)


def _write_stream(path: Path, data: bytes) -> None:
    sys.stdout.flush()
    descriptor = _descriptor(path)
    with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
        stream.write(data)


def to_csv(frame: pd.DataFrame) -> str:
    """The frame as CSV with its index first, and an apostrophe before text that a spreadsheet would evaluate."""
    flat = frame.reset_index(allow_duplicates=True)
    header = [str(_inert(name)) for name in flat.columns]
    flat.columns = range(len(header))
    for i in flat.select_dtypes(exclude="number").columns:
        flat[i] = flat[i].map(_inert)
    return flat.to_csv(index=False, header=header, lineterminator="\n")


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub(r"\1'", cell.replace("\r", "\n"))
