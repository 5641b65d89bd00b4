"""What makes two reports of money the same payment: a credit and a payment, money and its advice, or a repeat.

They have the same amount and are near in date. A trace that they share is the best evidence, then the REP's name,
then the amount alone. Another REP's name rules it out, and so does another trace.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from riderflow.bank.lines import masked
from riderflow.bank.pairing import Cash, Evidence, Key, pairs
from riderflow.events.facts import Payment, date_of

NEAR_DAYS = 7  # an advice may come five business days from its money
TRACE_DAYS = 20  # an ACH trace may come round again the next month
CHECK_DAYS = 60  # for a check to be deposited, or to come back
SHORTEST_IN_TEXT = 4  # a shorter trace could be in any text by chance
_WORDS_IN_A_TRACE = 6
_ANY, _NONE = "*", ""
_FROM_THE_BANK = re.compile(r"(bank-[0-9a-f]{16})(-[0-9]+)?")


def trace_key(trace: str) -> str:
    return "".join(_words(trace)).lstrip("0")


def _words(text: str) -> list[str]:
    return re.findall(r"[A-Z0-9…]+", text.upper())


def line_of(payment: Payment) -> str | None:
    """A payment that was booked from a bank's line has that line's id, and a number if it was booked before."""
    return found[1] if (found := _FROM_THE_BANK.fullmatch(payment.id)) else None


def key_of(payment: Payment) -> Key:
    return payment.utility, payment.rep, payment.id


def cash_of(payment: Payment) -> Cash:
    written = [trace for trace in (payment.trace, payment.bank_trace) if trace and trace_key(trace)]
    traces, lag = tuple(map(trace_key, written)), 0 if payment.counts_on else CHECK_DAYS
    return Cash(
        key_of(payment), payment.amount, date_of(payment), frozenset([payment.rep]), traces, "\n".join(written), lag
    )


def _asked(line: Cash, signs: Sequence[str]) -> Iterator[Hashable]:
    reps = [*sorted(line.reps), _NONE] if line.reps else [_ANY]
    return ((rep, sign) for sign in signs for rep in reps)


def _offered(payment: Cash, signs: Sequence[str]) -> Iterator[Hashable]:
    return ((rep, sign) for sign in signs for rep in (*(payment.reps or [_NONE]), _ANY))


def _in_text(line: Cash) -> list[str]:
    """Whatever could be a trace. A kept line has only the end of a number that is not labeled as one."""
    words = _words(line.text)
    spans = range(1, _WORDS_IN_A_TRACE + 1)
    found = ["".join(words[at : at + span]).lstrip("0") for at in range(len(words)) for span in spans]
    if line.traces:  # beside a trace that is labeled, four digits are too little to go by
        return [each for each in dict.fromkeys(found) if not each.startswith("…")]
    return list(dict.fromkeys([*found, *re.findall(r"…[0-9]{4}", line.text)]))


def _as_in_text(payment: Cash) -> list[str]:
    written = payment.text.split("\n")
    forms = [*payment.traces, *(trace_key(masked(trace)) for trace in written)]
    forms += [f"…{trace[-4:]:0>4}" for trace in payment.traces if trace.isdigit()]
    return [form for form in dict.fromkeys(forms) if len(form) >= SHORTEST_IN_TEXT]


def _offers_traces(payment: Cash) -> Iterator[Hashable]:
    return _offered(payment, payment.traces)


def _asks_no_other_trace(line: Cash) -> list[Hashable]:
    return [(rep, _NONE if line.traces else _ANY) for rep in sorted(line.reps) or [_ANY]]


def _offers_no_other_trace(payment: Cash) -> Iterator[Hashable]:
    return _offered(payment, [_ANY] if payment.traces else [_ANY, _NONE])


BY_BEST_TRACE = Evidence("trace", TRACE_DAYS, lambda line: _asked(line, line.traces[:1]), _offers_traces)
BY_TRACE = Evidence("trace", TRACE_DAYS, lambda line: _asked(line, line.traces), _offers_traces)
BY_TEXT = Evidence(
    "trace", TRACE_DAYS, lambda line: _asked(line, _in_text(line)), lambda cash: _offered(cash, _as_in_text(cash))
)
BY_NAME = Evidence("amount", NEAR_DAYS, lambda c: _asks_no_other_trace(c) if c.reps else (), _offers_no_other_trace)
BY_AMOUNT = Evidence("amount", NEAR_DAYS, lambda c: () if c.reps else _asks_no_other_trace(c), _offers_no_other_trace)
TRACES = (BY_BEST_TRACE, BY_TRACE, BY_TEXT)
EVIDENCE = (*TRACES, BY_NAME, BY_AMOUNT)  # the best first

# A return follows its money by more days. For two reports of one payment, so many leave a doubt.
BY_NAME_LATER, BY_AMOUNT_LATER = (each._replace(days=TRACE_DAYS) for each in (BY_NAME, BY_AMOUNT))

# A part of a payment has its trace and another amount, so it must be nearer.
AS_A_PART = BY_TRACE._replace(days=NEAR_DAYS)


def _kind_of_trace(cash: Cash, digits: str, letters: str) -> list[str]:
    kinds = {digits if trace.isdigit() else letters for trace in cash.traces}
    return list(kinds) if len(kinds) == 1 else []


# One seems to have only the bank's number and the other only the remittance's. That is no match, but it is a doubt.
UNLIKE_TRACES = Evidence(
    "amount",
    NEAR_DAYS,
    lambda line: _asked(line, _kind_of_trace(line, digits="remittance", letters="bank")),
    lambda payment: _offered(payment, _kind_of_trace(payment, digits="bank", letters="remittance")),
)


def _asks_for_no_name(line: Cash) -> list[Hashable]:
    return [(_NONE, _NONE if line.traces else _ANY)]


# The same line in another format has the same day, and may say more or less.
AS_THE_SAME_LINE = [
    each._replace(days=0)
    for each in (BY_TRACE, BY_NAME, UNLIKE_TRACES, BY_AMOUNT._replace(asks=_asks_for_no_name), BY_AMOUNT)
]


class Same(NamedTuple):
    payment: Cash
    evidence: Evidence


def same_payments(
    lines: Sequence[Cash],
    payments: Sequence[Cash],
    evidence: Sequence[Evidence] = EVIDENCE,
    allowed: Callable[[Cash, Cash], bool] = lambda line, payment: True,
) -> dict[Key, Same]:
    """One payment to a line, by the line's key. All that better evidence can pair is paired before worse is tried."""
    found: dict[Key, Same] = {}
    for each in evidence:
        paired = pairs(lines, payments, each, allowed)
        found |= {key: Same(payment, each) for key, payment in paired.items()}
        taken = {payment.key for payment in paired.values()}
        lines = [line for line in lines if line.key not in paired]
        payments = [payment for payment in payments if payment.key not in taken]
    return found
