"""Made-up bank statements. An entry is a day, cents that are negative for a debit, a text, and perhaps a BAI2 code."""

from decimal import Decimal


def bai2(*details, status="1", day="261109", off=0, modifier="2", written="0700", summary="010,500,,"):
    """Of one day. Each detail is a type code, cents and a text."""
    total = sum(cents for _, cents, _ in details) + int(summary.split(",")[1])
    records = [f"16,{code},{cents},Z,,,{text}" for code, cents, text in details]
    count = sum(record.count("\n") + 1 for record in records)
    lines = [
        f"01,BANK,US,{day},{written},1,,,2/",
        f"02,US,BANK,{status},{day},,USD,{modifier}/",
        f"03,9988776655,USD,{summary}/",
        *records,
    ]
    lines += [f"49,{total + off},{count + 2}/", f"98,{total + off},1,{count + 4}/", f"99,{total + off},1,{count + 6}/"]
    return "\n".join([*lines, ""]).encode()


def _dollars(cents):
    return Decimal(cents).scaleb(-2)


def as_bai2(entries, days):
    def details(day):
        own = (entry for entry in entries if entry[0] == day)
        return [(code[0] if code else 165 if cents > 0 else 699, abs(cents), text) for _, cents, text, *code in own]

    return b"".join(bai2(*details(day), day=f"{day:%y%m%d}") for day in days)


def as_csv(entries, pending=()):
    rows = [f"{day},{text},{_dollars(cents)},Posted" for day, cents, text, *_ in entries]
    rows += [f"{day},{text},{_dollars(cents)},Pending" for day, cents, text, *_ in pending]
    return "\n".join(["Date,Description,Amount,Status", *rows]).encode()


def as_ofx(entries, days):
    listed = "".join(
        f"<STMTTRN>\n<TRNTYPE>{'CREDIT' if cents > 0 else 'DEBIT'}\n<DTPOSTED>{day:%Y%m%d}230000[-6:CST]\n"
        f"<TRNAMT>{_dollars(cents)}\n<FITID>{number}\n<NAME>ITEM\n<MEMO>{text}\n</STMTTRN>\n"
        for number, (day, cents, text, *_) in enumerate(entries)
    )
    return (
        "OFXHEADER:100\nDATA:OFXSGML\nVERSION:102\n\n<OFX><BANKMSGSRSV1><STMTTRNRS><TRNUID>1<STMTRS><CURDEF>USD"
        "<BANKACCTFROM><BANKID>1<ACCTID>9988776655<ACCTTYPE>CHECKING</BANKACCTFROM>"
        f"<BANKTRANLIST><DTSTART>{days[0]:%Y%m%d}<DTEND>{days[-1]:%Y%m%d}\n{listed}</BANKTRANLIST>"
        "</STMTRS></STMTTRNRS></BANKMSGSRSV1></OFX>\n"
    ).encode()
