"""OFX and QFX, in SGML or XML.

ofxtools parses the markup. Its models are not used: they refuse a whole file for one name that is too long, and turn
a posting's date into UTC, which can move it to another day.
"""

import re
from datetime import date
from decimal import Decimal
from html import unescape
from xml.etree.ElementTree import Element

from riderflow.amounts import CENT
from riderflow.bank.lines import IN_TWICE, Kind, Statement, kind_by_text, masked
from riderflow.errors import Refused, printable
from riderflow.files.sources import ReadOptions, Source

MOST_BYTES = 2**27
_MARK = re.compile(r"\s*(OFXHEADER\s*:|<\?OFX|<OFX>|<\?xml[^>]*>\s*<(\?OFX|OFX>))")
_EMPTY = re.compile(r"<(MEMO|NAME|CHECKNUM|REFNUM|MESSAGE|PAYEEID|SIC|BRANCHID)>\s*(?=<(?!/\1>|!))|<[A-Z0-9.]+ ?/>")
_THE_BANKS_OWN = {"INT", "DIV"}
_DEBITS = {"DEBIT", "FEE", "SRVCHG", "DIRECTDEBIT", "CASH"}
_BY_SIGN = {"CREDIT", "DEP", "DIRECTDEP", "ATM", "POS", "XFER", "CHECK", "PAYMENT", "REPEATPMT", "OTHER"}


def recognizes(source: Source, options: ReadOptions) -> bool:
    return not source.is_zip and bool(_MARK.match(source.head_text(options)))


def _tree(source: Source, options: ReadOptions) -> Element:
    from ofxtools.Parser import TreeBuilder  # slow to import

    data = b""
    while len(data) <= MOST_BYTES and (more := source.read(2**24)):
        data += more
    if len(data) > MOST_BYTES:
        raise Refused("it is over 128 MiB, the limit. Split it by date")
    try:
        text = data.decode(source.encoding(options))
    except UnicodeError:
        text = data.decode("cp1252", "replace")
    bodies = re.findall(r"<OFX>.*?(?:</OFX>|\Z)", text, re.DOTALL)
    if not bodies or not bodies[-1].endswith("</OFX>"):
        raise Refused("it ends before </OFX>, so it was cut. Download it again")
    builder = TreeBuilder()
    try:
        builder.feed(f"<FILES>{_EMPTY.sub('', ''.join(bodies))}</FILES>")
        root: Element = builder.close()
    except (SyntaxError, IndexError):  # its message would quote the whole file
        raise Refused("its tags do not nest as OFX's do") from None
    # The parser does not look at which tag is closed, so one that is missing would hide transactions.
    if len(root.findall("OFX/*/*/*/BANKTRANLIST/STMTTRN")) != text.count("<STMTTRN>"):
        raise Refused("it has a transaction that is in no statement. Is a tag missing?")
    return root


def read(source: Source, options: ReadOptions) -> Statement:
    statement, seen = Statement(), set[tuple[object, ...]]()
    try:
        if not (accounts := list(_tree(source, options).iter("STMTRS"))):
            raise Refused("it has no statement of a bank account")
        for account in accounts:
            _account(statement, account, seen)
    except Refused as why:
        raise Refused(f"{source.name}: {masked(printable(str(why)))}") from None
    return statement


def _text(element: Element, path: str) -> str:
    return unescape(element.findtext(path) or "").strip()


def _day(element: Element, tag: str) -> date:
    text = _text(element, tag)
    try:
        if re.match(r"(19|2[0-9])[0-9]{6}", text):
            return date(int(text[:4]), int(text[4:6]), int(text[6:8]))
    except ValueError:
        pass
    raise Refused(f"its {tag} is not a date")


def _account(statement: Statement, account: Element, seen: set[tuple[object, ...]]) -> None:
    number, currency = _text(account, "BANKACCTFROM/ACCTID"), _text(account, "CURDEF").upper()
    if pending := len(account.findall("BANKTRANLISTP/STMTTRNP")):
        statement.left_out["pending"] += pending
    if (listed := account.find("BANKTRANLIST")) is None:
        statement.notes.append(f"the file has no detail for account {masked(number)}")
        return
    days = {_day(listed, tag) for tag in ("DTSTART", "DTEND") if _text(listed, tag)}
    for at, entry in enumerate(listed.findall("STMTTRN"), 1):
        try:
            days.add(day := _day(entry, "DTPOSTED"))
            amount, own = _amount(entry), _text(entry, "CURRENCY/CURSYM").upper() or currency
            text = " ".join(_text(entry, tag) for tag in ("NAME", "PAYEE/NAME", "EXTDNAME", "MEMO", "CHECKNUM"))
            kind, name = _kind(_text(entry, "TRNTYPE").upper(), amount, text), _text(entry, "FITID")
        except Refused as why:
            raise Refused(f"transaction {at}: {why}") from None
        if _text(entry, "CORRECTACTION"):
            statement.problems.append(f"transaction {at} corrects an earlier one. Download its days again")
        elif kind is None:
            statement.left_out["pending"] += 1
        elif name and (number, name, day, amount, text) in seen:
            statement.left_out[IN_TWICE] += 1
        elif amount:
            seen.add((number, name, day, amount, text))
            lines = statement.lines if own in ("", "USD") else statement.set_aside.setdefault(f"in {own[:3]}", [])
            lines.append(statement.line(kind, day, abs(amount), number, text))
    statement.days |= days
    if days and currency in ("", "USD"):
        statement.covered.add((min(days), max(days)))


def _amount(entry: Element) -> Decimal:
    text = _text(entry, "TRNAMT")
    if not re.fullmatch(r"[+-]?(?=[.,]?[0-9])0*[0-9]{0,13}([.,][0-9]{0,2}0{0,6})?", text) or re.search(r",\d{3}", text):
        raise Refused(f"its amount, {text[:40]!r}, is not in dollars and whole cents")
    return Decimal(text.replace(",", ".")).quantize(CENT)


def _kind(stated: str, amount: Decimal, text: str) -> Kind | None:
    """None for a hold."""
    if stated == "HOLD":
        return None
    if amount < 0 or stated in _DEBITS:
        return "debit" if stated in ("FEE", "SRVCHG") else kind_by_text(False, text)
    if stated in _THE_BANKS_OWN:
        return "other_credit"
    if stated not in _BY_SIGN:
        raise Refused(f"its type, {stated[:40]!r}, does not show whether it is a credit")
    return kind_by_text(True, text)
