"""The error that a user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class Refused(ValueError):
    """Input that cannot be used. The message names the cause and, where it can, the place and the mend."""


def unknown(what: str, name: str, known: Iterable[str]) -> Refused:
    choices = sorted(known)
    close = get_close_matches(name, choices, n=1, cutoff=0.75)
    mend = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(choices) or 'none is defined'}."
    return Refused(f"unknown {what} {name[:80]!r}. {mend}")
