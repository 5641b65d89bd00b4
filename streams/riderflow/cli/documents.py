"""document: an invoice, a statement or a notice, to print or send."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.cli.billing import messages_of
from riderflow.desk import previews
from riderflow.errors import Refused
from riderflow.files.saving import save
from riderflow.reports import status


class Kind(StrEnum):
    invoice = "invoice"
    statement = "statement"
    delinquency = "delinquency"
    default = "default"
    rebilling = "rebilling"


def document(
    kind: Kind,
    rep: Annotated[str, Option(help="Whom it is for.")],
    utility: Annotated[str | None, Option(help="Needed where the REP has accounts at several.")] = None,
    out: Annotated[Path | None, Option(help="A .pdf or .html file. By default, HTML is printed.")] = None,
    pdf: Annotated[bool, Option("--pdf", help="Write a PDF: to --out, or else to a file named for it.")] = False,
    billed_on: Annotated[date | None, o.day("--billed-on", "The invoice's date. By default the latest.")] = None,
    since: Annotated[date | None, o.day("--since", "For a statement: its first day.")] = None,
    cure_by: Annotated[date | None, o.day("--cure-by", "For a notice: another date by which to cure.")] = None,
    events: Annotated[Path | None, Option(help="For a rebilling still to come: the file that will cause it.")] = None,
    reason: Annotated[str, Option(help="With --events: why it is being rebilled.")] = "",
    as_of: Annotated[date | None, o.day("--as-of", "Any date. By default every accepted event counts.")] = None,
    restated: o.Restated = False,
    templates: o.Templates = None,
    db: o.Db = o.DEFAULT_DB,
) -> None:
    """Write an invoice, a statement, or a notice of delinquency, default or rebilling."""
    from riderflow.documents import content, page

    engine = o.stored(db)
    if events and kind is not Kind.rebilling:
        raise Refused("--events is for `document rebilling`")
    with engine.reading() as connection:
        subject, *others = status.subjects(connection, engine.tariffs, as_of, rep, utility, now=True)
    if others:
        names = ", ".join(each.ref.utility for each in (subject, *others))
        raise Refused(f"{rep} has accounts at {names}. Pass --utility")
    request = content.Request(kind.value, engine.today(subject.book.zone), since, billed_on, cure_by, restated=restated)
    if events:
        found = previews.of_messages(
            engine, messages_of([events], engine.books_in_force(), o.read_options(), lambda *_: None)
        )
        for rejection in found.outcome.rejections:
            raise Refused(f"{rejection['source']}: {rejection['reason']}")
        request = request._replace(rebilling=content.rebilling_in(found.impact.report(), *subject.ref[1:], reason))
        subject = subject._replace(day=as_of or request.today)
    with engine.reading() as connection:
        made = content.document(connection, subject, request, templates)
    if pdf or (out and out.suffix.lower() == ".pdf"):
        from riderflow.documents.pdf import pdf as as_pdf

        written, out = as_pdf(made), out or Path(f"{made.name}.pdf")
    else:
        written = page.html(made).encode()
    if out:
        save(out, written)
        output.note(f"Wrote {out}.")
    else:
        output.write(written)
