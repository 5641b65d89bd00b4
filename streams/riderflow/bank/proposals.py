"""The event that would mend a finding. Money is taken back only for a debit that points to the payment."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from hashlib import sha256
from itertools import chain, count
from typing import Any

from riderflow.amounts import money
from riderflow.bank.advices import AS_ITS_ADVICE
from riderflow.bank.lines import MONEY_IN, Line
from riderflow.bank.matching import Finding, Result
from riderflow.bank.pairing import Cash, Key, fitting
from riderflow.bank.sameness import AS_A_PART, UNLIKE_TRACES, cash_of

Fields = dict[str, Any]
Account = tuple[str, str]  # its utility and REP
MOST_DISTINCT = 100
_SEVERAL_CHECKS = re.compile(r"\b([2-9]|[1-9][0-9]+) (items|checks)\b", re.IGNORECASE)


def follow_up(finding: Finding, result: Result) -> Fields | None:
    """For a return, or a check that has cleared. One that a person has voided is not proposed again."""
    if not (finding.is_proved and finding.line and finding.receipts):
        return None
    (receipt,), line = finding.receipts, finding.line
    kind = "payment_returned" if finding.name == "return" else "payment_cleared"
    (utility, rep, payment), day = receipt.key, line.day
    name = f"bank-{sha256(f'{kind} {utility} {rep} {payment} {line.id}'.encode()).hexdigest()[:16]}"
    if finding.name == "cleared":
        day = max(day, receipt.cash.day)
    fields = {"type": kind, "id": name, "utility": utility, "rep": rep, "date": day, "payment": payment}
    return None if (utility, rep, name) in result.books.ids else fields


def payers(result: Result, owed: Mapping[Account, set[Decimal]], rep: str | None = None) -> dict[str, Account]:
    """Whose each unclaimed credit is, by its line's id. `owed` has each account, with the amounts that it could pay.

    It is the one account of `rep`, or of the REP that the text names. Of several or none, it is the only one that owes
    just this amount, unless it had this credit before or another credit could be its payment too.
    """
    by_rep, by_amount = defaultdict[str, list[Account]](list), defaultdict[Decimal, list[Account]](list)
    for account, amounts in owed.items():
        by_rep[account[1]].append(account)
        for amount in amounts:
            by_amount[amount].append(account)
    found, guessed = {}, {}
    for line in (each.line for each in result.findings if each.line and each.name == "no_payment"):
        named = [account for name in ([rep] if rep else result.said[line.id].reps) for account in by_rep[name]]
        owing = [each for each in by_amount[line.amount] if not named or each in named]
        if (line.is_old and not rep) or (_SEVERAL_CHECKS.search(line.text) and not result.said[line.id].reps):
            continue
        if len(named) == 1 or (named and len(owing) == 1):
            found[line.id] = named[0] if len(named) == 1 else owing[0]
        elif len(owing) == 1 and (*owing[0], line.id) not in result.books.ids:
            guessed[line.id] = owing[0]
    wanted = Counter((account, result.said[name].amount) for name, account in (found | guessed).items())
    return found | {name: each for name, each in guessed.items() if wanted[each, result.said[name].amount] == 1}


def payments(lines: Sequence[Line], whose: Mapping[str, Account], result: Result) -> dict[str, Fields]:
    """By the line's id. A payment has its line's id, which is how it claims the line."""
    used, others = {key[-1] for key in result.books.ids}, _other_payments(lines, whose, result)
    found = {}
    for line in lines:
        names = chain([line.id], (f"{line.id}-{number}" for number in count(2)))
        words = set(re.findall(r"[a-z]+", line.text.lower()))
        method = "wire" if words & {"wire", "fedwire"} else "check" if words & {"check", "lockbox"} else "eft"
        fields: Fields = {"type": "payment", "id": next(name for name in names if name not in used)}
        fields |= {"amount": money(line.amount), "method": method, "received_on": line.day}
        if method == "check":
            fields["cleared_on"] = line.day
        fields |= zip(("trace", "bank_trace"), line.traces, strict=False)
        fields |= zip(("utility", "rep"), whose.get(line.id, ()), strict=False)
        if distinct := others.get((line.id,)):
            fields["distinct_from"] = sorted(distinct)[:MOST_DISTINCT]
        found[line.id] = fields
    return found


def _other_payments(lines: Sequence[Line], whose: Mapping[str, Account], result: Result) -> dict[Key, set[str]]:
    """Those that an account would take for a line's advice, although they are returned or have their own credits."""
    settled = [each for line, link in result.matches if line.kind in MONEY_IN for each in link.receipts]
    settled += [each for each in result.books.receipts if each.state == "returned"]
    # An account knows a check by the day on which it came, however late it cleared.
    advices = [cash_of(each.payment) for each in settled if each.payment and not each.line]
    monies: list[Cash] = [
        result.said[line.id]._replace(reps=frozenset([whose[line.id][1]])) for line in lines if line.id in whose
    ]
    found: dict[Key, set[str]] = defaultdict(set)
    for evidence in (*AS_ITS_ADVICE, UNLIKE_TRACES, AS_A_PART):
        for key, own in fitting(monies, advices, evidence, MOST_DISTINCT, any_amount=evidence is AS_A_PART).items():
            found[key].update(cash.key[-1] for cash in own if cash.key[:2] == whose[key[0]])
    return found
