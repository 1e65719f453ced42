"""From a path to text with plain line ends."""

import codecs
import re
from pathlib import Path

from ...errors import InputError, quoted
from ...limits import MAX_BYTES

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a compressed file",
    b"%PDF-": "a PDF",
}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_INVISIBLE = re.compile(r"[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]|\x1b\[[0-9;]*m")
GUESSED_ENCODING_NOTE = "text that is not UTF-8 is read as Windows-1252; if names look wrong, give --encoding"
# A file is binary if its start has more than one control character in twenty. Random bytes have about one in nine.
_SNIFFED_CHARACTERS, _CHARACTERS_A_CONTROL = 4096, 20


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, without byte-order marks and other invisible characters."""
    data = _read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"this is {kind}, not text; save the table as CSV")
    text = _decode(data, encoding, notes)
    head = text[:_SNIFFED_CHARACTERS]
    if len(_CONTROL.findall(head)) > 1 + len(head) // _CHARACTERS_A_CONTROL:
        raise InputError("this is a binary file, not text; save the table as CSV")
    # A CSV writer in text mode on Windows ends its lines with CR CR LF.
    text = re.sub(r"\r{1,2}\n|\r", "\n", _INVISIBLE.sub("", text))
    if not text.strip():
        raise InputError("the file is empty")
    return text


def _read_bytes(path: Path) -> bytes:
    too_large = InputError(f"the file is over the limit of {MAX_BYTES // 1_000_000} MB")
    try:
        if path.is_dir():
            raise InputError("this is a directory, not a file")
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            # A pipe reports no size.
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise too_large
    return data


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {quoted(encoding or '')} is unknown; try utf-8, cp1252 or gbk") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"the file is not valid {encoding}; name its encoding with --encoding") from None
    # Digits and separators are the same in every code page, so a wrong guess can only garble names.
    notes.append(GUESSED_ENCODING_NOTE)
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit and separator.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
