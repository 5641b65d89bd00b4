"""The user's names for the accounts of the general ledger."""

from pathlib import Path

from riderflow.errors import Refused
from riderflow.events.codec import validated
from riderflow.files.books import read_toml
from riderflow.reports.ledger_accounts import LedgerAccounts


def load_ledger_names(path: Path | None) -> LedgerAccounts:
    fields = read_toml(path) if path else {}
    try:
        return validated(LedgerAccounts, fields)
    except Refused as why:
        raise Refused(f"{path}: {why}") from None
