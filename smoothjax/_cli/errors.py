"""The error for anything that the user can put right, and the wording that messages share."""

from collections.abc import Sequence


class InputError(Exception):
    """Bad input, described in one line."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class UnknownColumnError(InputError):
    """An option names a column that the file lacks."""


class RepeatedTimeError(InputError):
    """Two rows have one time, as they do where a table holds several series one below another."""


class UnevenTimesError(InputError):
    """The times are on no regular grid."""


def printable(text: str) -> str:
    """Blank out line breaks and terminal escapes, which file names and cells can hold."""
    return "".join(character if character.isprintable() else " " for character in text)


def quoted(text: str) -> str:
    """Text from the user's file, cut to fit in a message."""
    return f"'{printable(text if len(text) <= 50 else text[:47] + '...')}'"


def listed(names: Sequence[str]) -> str:
    """Names for a message, cut short if there are many."""
    return ", ".join(map(quoted, names[:20])) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
