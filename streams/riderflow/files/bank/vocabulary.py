"""The words of banks' tables, without case, spaces or punctuation. Each column is by its names, the best first."""

import re


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


DATES = _names(
    "postingdate postdate posteddate dateposted bookingdate asofdate asof date transactiondate effectivedate valuedate"
)
AMOUNTS = _names("amount transactionamount amountusd amt")
CREDITS = _names("credit credits creditamount amountcredit creditamt deposit deposits depositamount moneyin paidin")
DEBITS = _names(
    "debit debits debitamount amountdebit debitamt withdrawal withdrawals withdrawalamount moneyout paidout"
)
SIDES = _names(
    "creditdebit debitcredit creditordebit debitorcredit creditdebitindicator debitcreditindicator crdr drcr dc cd "
    "datatype details transactiontype trantype txntype transtype type"
)
CODES = _names("baicode baitypecode bai typecode")
ACCOUNTS = _names("accountnumber accountno account acctno accountid")
BALANCES = _names("runningbalance runningbal balance bal ledgerbalance balanceusd accountbalance endingbalance")
STATUSES = _names("status transactionstatus postingstatus state")

_MEANS = "(detail|ach|eft|wire|check|lockbox|remote|mobile|direct|preauthorized|misc|miscellaneous|other|interest)*"
CREDIT = re.compile(
    rf"c|cr|crdt|in|dslip|{_MEANS}(credits?|deposits?|dep)(received)?|incoming{_MEANS}(transfer)?"
    rf"|{_MEANS}(transfer)?(in|incoming|received)"
)
DEBIT = re.compile(
    rf"d|dr|db|dbit|out|check|checkpaid|fees?|feetransaction|servicecharge|{_MEANS}(debits?|withdrawals?)"
    rf"|outgoing{_MEANS}(transfer)?|{_MEANS}(transfer)?(out|outgoing|sent)"
)
SUMMARY = re.compile("summary|balances?|status|totals?")

POSTED = re.compile(r"|posted|cleared|completed?|settled|booked|sent|paid|processed|reconciled|success(ful)?|final|ok")
PENDING = re.compile(
    r".*pending.*|processing|inprocess|inprogress|(on)?hold|memo(posted)?|scheduled|authorized|unposted"
)
FAILED = re.compile(r"failed|declined|rejected|denied|cancell?ed|void(ed)?|reversed|reverted|returned|blocked")

# These are looked for in a cell as it is written.
IS_A_BALANCE = re.compile(
    r"((beginning|starting|opening|previous|ending|closing|daily|current)( (ledger|available|collected|book))?"
    r"( (balance|ledger|available))|balance (brought |carried )?forward|total (credits|debits|deposits|withdrawals))"
    r"( (as of|on|for))?[\d /.:,-]*",
    re.IGNORECASE,
)
IS_PENDING = re.compile(
    r"\W*(pending|processing|ach hold|memo[ -]?post(ed)?)\b(?! fee)|.*([(\[]pending[)\]]|[-:] ?pending$)", re.IGNORECASE
)
MARKED = re.compile(r"(?P<figure>.*[0-9)]) ?(?:(?P<credit>cr)|dr|db)\.?", re.IGNORECASE)
SOUNDS_LIKE_A_DEBIT = re.compile(
    r"\b(debit|withdrawal|payroll|wire out|outgoing|service charge|check paid|returned item|charge ?back)\b",
    re.IGNORECASE,
)
SOUNDS_LIKE_A_CREDIT = re.compile(r"\b(credit|deposit|incoming|wire in)\b", re.IGNORECASE)
