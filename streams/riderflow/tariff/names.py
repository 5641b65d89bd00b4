"""Which rider an invoice means by its own words for it."""

import re

from riderflow.tariff.book import Book, Rider

_FILLERS = {"rider", "factor", "charge", "charges", "chg", "fee", "surcharge", "tdu", "tdsp", "the", "and", "of"}


def _words(text: str) -> list[str]:
    return [word for word in re.findall(r"[a-z]+|[0-9]+", text.lower()) if word not in _FILLERS]


def _shortens(words: list[str], name: str) -> bool:
    """Each word starts the one in its place: "Trans Cost Recov"."""
    full = _words(name)
    return 0 < len(words) <= len(full) and all(
        (len(w) > 2 and f.startswith(w)) or f == w for w, f in zip(words, full, strict=False)
    )


def _names(rider: Rider) -> tuple[str, ...]:
    return rider.name, rider.title, *rider.aliases


def rider_called(text: str, book: Book) -> str | None:
    """By its name, title or an alias, by its name in brackets, or by a shortening that fits no other."""
    riders, words = book.riders.values(), _words(re.sub(r"\(.*?\)", "", text))
    bracketed = [_words(inner) for inner in re.findall(r"\((.*?)\)", text)]
    for fitting in (
        [r for r in riders if _words(r.name) in bracketed],
        [r for r in riders if words in map(_words, _names(r))],
        [r for r in riders if words == _words(f"{r.name} {r.title}")],
        [r for r in riders if any(_shortens(words, name) for name in _names(r)[1:])],
    ):
        if fitting:
            return fitting[0].name if len(fitting) == 1 else None
    return None
