"""A statement as BAI2, or as the CSV or workbook that a bank's site gives."""

import re
from collections.abc import Collection
from decimal import Decimal

from riderflow.amounts import CENT
from riderflow.bank.lines import FEE_WORDS, RETURN_WORDS, Statement, masked
from riderflow.errors import Refused
from riderflow.files.bank import bai2
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import Row, Table, tables

# Each by the banks' names for it, the best first.
DATES = (
    "postingdate",
    "postdate",
    "posteddate",
    "dateposted",
    "bookingdate",
    "asofdate",
    "asof",
    "date",
    "transactiondate",
    "effectivedate",
    "valuedate",
)
AMOUNTS = ("amount", "transactionamount", "amountusd", "amt")
CREDITS = (
    "credit",
    "credits",
    "creditamount",
    "amountcredit",
    "creditamt",
    "deposit",
    "deposits",
    "depositamount",
    "moneyin",
    "paidin",
)
DEBITS = (
    "debit",
    "debits",
    "debitamount",
    "amountdebit",
    "debitamt",
    "withdrawal",
    "withdrawals",
    "withdrawalamount",
    "moneyout",
    "paidout",
)
SIDES = (
    "creditdebit",
    "debitcredit",
    "creditordebit",
    "creditdebitindicator",
    "crdr",
    "drcr",
    "dc",
    "details",
    "transactiontype",
    "type",
)
ACCOUNTS = ("accountnumber", "accountno", "account", "acctno", "accountid")
_WANTED = "A statement is BAI2, or a table with a date and either an amount or columns of credits and debits."
_BALANCE = re.compile(r"(beginning|opening|ending|closing) balance", re.IGNORECASE)


def _first(names: tuple[str, ...], columns: Collection[str]) -> str:
    return next((name for name in names if name in columns), "")


def _recognizes(columns: Collection[str]) -> bool:
    return bool(_first(DATES, columns) and _first((*AMOUNTS, *CREDITS), columns))


def read(source: Source, options: ReadOptions) -> Statement:
    if bai2.recognizes(source, options):
        return bai2.read(source, options)
    statement = Statement()
    for table in tables(source, options, _recognizes, _WANTED):
        _Columns(table, options).read_into(statement)
    return statement


class _Columns:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, columns = table, table.columns
        self.date, self.account = _first(DATES, columns), _first(ACCOUNTS, columns)
        self.amount, self.credit, self.debit = (_first(names, columns) for names in (AMOUNTS, CREDITS, DEBITS))
        figures = [self.amount, self.credit, self.debit]
        self.texts = [
            c for c in columns if c not in (*DATES, *ACCOUNTS, *figures, "currency", "status") and "bal" not in c
        ]
        table.learn(figures, [self.date], options)

    def read_into(self, statement: Statement) -> None:
        for row in self.table:
            try:
                self._take(row, statement)
            except Refused as why:
                raise Refused(f"{row.place}: {masked(str(why))}") from None

    def _take(self, row: Row, statement: Statement) -> None:
        row.check_width()
        text, day = " ".join(map(row.text, self.texts)), row.get(self.date, self.table.notation.day)
        statement.days.add(day)
        if _BALANCE.search(text):
            return
        statement.currencies |= {row.text("currency").upper()[:3]} - {"", "USD"}
        if (amount := self._signed(row)) != amount.quantize(CENT):
            raise Refused(f"{amount:f} is not in whole cents")
        if amount > 0:
            statement.add("credit", day, amount, row.text(self.account), text)
        elif amount and RETURN_WORDS.search(words := text.replace("_", " ")) and not FEE_WORDS.search(words):
            statement.add("return", day, -amount, row.text(self.account), text)
        else:
            statement.other_debits += 1

    def _signed(self, row: Row) -> Decimal:
        """Credits are positive."""
        figures = {
            c: row.get(c, self.table.notation.number) for c in (self.amount, self.credit, self.debit) if row.text(c)
        }
        if not figures:
            raise Refused("it has no amount")
        if any(abs(figure) >= 10**13 for figure in figures.values()):
            raise Refused("its amount is too large")
        if self.amount not in figures:
            return figures.get(self.credit, Decimal(0)) - abs(figures.get(self.debit, Decimal(0)))
        sides = (row.text(column).lower() for column in SIDES)
        side = next(
            (each for each in sides if each in ("credit", "cr", "c", "debit", "dr", "d", "db", "withdrawal")), "c"
        )
        return figures[self.amount] if side.startswith("c") else -abs(figures[self.amount])
