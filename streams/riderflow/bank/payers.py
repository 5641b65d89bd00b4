"""Which REPs a bank's text names."""

import re
from collections import defaultdict
from collections.abc import Iterable

from riderflow.bank.lines import MONEY_IN, Line
from riderflow.bank.pairing import Cash
from riderflow.bank.sameness import trace_key
from riderflow.events.facts import RepRegistered

ACH_NAME = 16  # characters, to which ACH cuts a company's name
_LEGAL_FORMS = {"llc", "lp", "llp", "inc", "corp", "corporation", "co", "company", "ltd", "l", "p", "c"}


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _forms(name: str) -> list[list[str]]:
    """In full, as ACH cuts it, and without its legal form unless that leaves one word."""
    short = _words(name)
    while short and short[-1] in _LEGAL_FORMS:
        short.pop()
    return [_words(name), _words(name[:ACH_NAME]), short if len(short) > 1 else []]


class Payers:
    def __init__(self, reps: Iterable[str], registered: Iterable[RepRegistered]) -> None:
        self.by_name: dict[tuple[str, ...], set[str]] = defaultdict(set)
        self.by_duns: dict[str, set[str]] = defaultdict(set)
        named = [(rep, _words(rep)) for rep in reps]
        for fact in registered:
            named += [(fact.rep, words) for words in _forms(fact.name or "")]
            if fact.duns:
                self.by_duns[fact.duns.lower()].add(fact.rep)
        for rep, words in named:
            if len("".join(words)) > 2:
                self.by_name[tuple(words)].add(rep)
        self._first_words = {words[0] for words in self.by_name}
        self._longest = max(map(len, self.by_name), default=0)

    @property
    def fingerprint(self) -> object:
        return sorted((name, sorted(reps)) for name, reps in self.by_name.items())

    def with_duns_in(self, text: str) -> tuple[str, ...]:
        """Before it is masked."""
        return tuple(sorted({rep for word in _words(text) for rep in self.by_duns.get(word, ())}))

    def named_in(self, text: str) -> set[str]:
        """Where one name starts with another, the longer."""
        words, found, after = _words(text), set[str](), 0
        for at in (at for at, word in enumerate(words) if word in self._first_words):
            names = (tuple(words[at : at + count]) for count in range(self._longest, 0, -1))
            if at >= after and (name := next((name for name in names if name in self.by_name), None)):
                found |= self.by_name[name]
                after = at + len(name)
        return found

    def cash_of(self, line: Line) -> Cash:
        reps, traces = frozenset([*self.named_in(line.text), *line.by_duns]), filter(None, map(trace_key, line.traces))
        return Cash((line.id,), line.amount, line.day, reps, tuple(traces), line.text)

    def signed(self, line: Line) -> Cash:
        cash = self.cash_of(line)
        return cash if line.kind in MONEY_IN else cash._replace(amount=-cash.amount)
