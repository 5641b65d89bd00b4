"""The names of a general ledger's accounts."""

import re
from typing import Annotated

from pydantic import Field

from riderflow.events.fields import Record
from riderflow.store.accounts import AccountRef

AccountName = Annotated[str, Field(min_length=1, max_length=200)]


class LedgerAccounts(Record):
    """The general ledger's names. {utility} and {rep} in one are filled in."""

    receivable: AccountName = "Assets:Receivable:{utility}:{rep}"
    cash: AccountName = "Assets:Cash"
    deposit_cash: AccountName = "Assets:DepositCash"
    deposits: AccountName = "Liabilities:Deposits:{utility}:{rep}"
    delivery: AccountName = "Income:Delivery:{utility}"
    transition: AccountName = "Income:Transition:{utility}"
    penalties: AccountName = "Income:Penalties"
    waivers: AccountName = "Expenses:Waivers"
    write_offs: AccountName = "Expenses:WriteOffs"
    credit_memos: AccountName = "Expenses:CreditMemos"
    disputes: AccountName = "Expenses:Disputes"
    interest: AccountName = "Expenses:Interest"
    transfers: AccountName = "Assets:DebtTransfers"
    opening: AccountName = "Equity:Opening"

    def name(self, role: str, ref: AccountRef) -> str:
        utility, rep = (
            re.sub(r"^(?=-)", "X", part[0].upper() + part[1:]) for part in (n.replace("_", "-") for n in ref[1:])
        )
        return str(getattr(self, role)).replace("{utility}", utility).replace("{rep}", rep)
