"""The error that a user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple


class Refused(ValueError):
    """Input that cannot be used. The message names the cause and, where it can, the place and the mend."""


def unknown(what: str, name: str, known: Iterable[str]) -> Refused:
    choices = sorted(known)
    transposed = [choice for choice in choices if sorted(choice) == sorted(name)]
    close = transposed or get_close_matches(name, choices, n=1, cutoff=0.75)
    mend = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(choices) or 'none is defined'}."
    return Refused(f"unknown {what} {name[:80]!r}. {mend}")


def unknown_field(name: str, known: Iterable[str]) -> str:
    close = get_close_matches(name, list(known), n=1, cutoff=0.75)
    return f"unknown field {name[:64]!r}. " + (
        f"Did you mean {close[0]}?" if close else "Keep your own data under meta"
    )


def printable(text: str) -> str:
    """With control characters spelled out, so that a sender's text cannot drive a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class Check(NamedTuple):
    """One thing tried of a set-up: a pass, or a cause with its mend."""

    name: str
    ok: bool
    said: str

    @classmethod
    def of(cls, name: str, ok: bool, found: str, mend: str) -> "Check":
        return cls(name, ok, found if ok else f"{found}. {mend}")
