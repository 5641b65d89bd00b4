"""A document as a PDF on letter paper."""

import io
from functools import cache
from typing import Any
from xml.sax.saxutils import escape

from reportlab.lib.colors import HexColor
from reportlab.lib.enums import TA_LEFT, TA_RIGHT
from reportlab.lib.pagesizes import letter
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.platypus import Flowable, HRFlowable, LongTable, Paragraph, SimpleDocTemplate, Spacer

from riderflow.documents.content import Document, Table

MARGIN, GAP = 58, 10  # points
WIDTH = int(letter[0]) - 2 * MARGIN - 12
INK, SOFT, LINE = HexColor("#14283c"), HexColor("#566575"), HexColor("#dde3e9")
PLAIN, BOLD = "Vera", "VeraBd"


@cache
def _glyphs() -> frozenset[int]:
    fonts = [TTFont(name, f"{name}.ttf") for name in (PLAIN, BOLD)]
    for font in fonts:
        pdfmetrics.registerFont(font)
    return frozenset(fonts[0].face.charToGlyph)


def _drawable(text: str) -> str:
    """A character that the font lacks is spelled out, not dropped."""
    return "".join(c if ord(c) in _glyphs() else f"[U+{ord(c):04X}]" for c in text)


def _text(text: str, size: int = 10, font: str = PLAIN, **style: Any) -> Paragraph:
    look = ParagraphStyle("", fontName=font, fontSize=size, leading=size + 4, **{"textColor": INK, **style})
    return Paragraph(escape(_drawable(text)), look)


def _table(table: Table) -> LongTable:
    rows, count = [table.columns, *table.rows, table.total], len(table.columns)
    widths = [max(pdfmetrics.stringWidth(_drawable(row[at]), BOLD, 8) for row in rows) + GAP for at in range(count)]
    widest = max(range(count - table.figures), key=widths.__getitem__)
    widths[widest] += WIDTH - sum(widths)  # it alone may fold

    def cells(row: list[str], font: str = PLAIN, color: Any = INK) -> list[Paragraph]:
        sides = [TA_LEFT] * (count - table.figures) + [TA_RIGHT] * table.figures
        return [_text(cell, 8, font, alignment=side, textColor=color) for cell, side in zip(row, sides, strict=True)]

    style: list[Any] = [("LINEBELOW", (0, 0), (-1, -3), 0.5, LINE), ("LINEABOVE", (0, -1), (-1, -1), 1, INK)]
    style += [(side, (0, 0), (-1, -1), 0) for side in ("LEFTPADDING", "RIGHTPADDING")]
    body = [cells(table.columns, BOLD, SOFT), *map(cells, table.rows), cells(table.total, BOLD)]
    return LongTable(body, widths, style=[*style, ("VALIGN", (0, 0), (-1, -1), "TOP")], repeatRows=1)


def pdf(document: Document) -> bytes:
    def footer(canvas: Any, layout: Any) -> None:
        canvas.setFont(PLAIN, 8)
        canvas.setFillColor(SOFT)
        canvas.drawRightString(MARGIN + 6 + WIDTH, 36, f"{document.name}, page {layout.page}")

    _glyphs()
    pairs = [[_text(label, textColor=SOFT), _text(value, font=BOLD)] for label, value in document.particulars]
    tight = [(side, (0, 0), (-1, -1), 0) for side in ("LEFTPADDING", "TOPPADDING")]
    labels = max(pdfmetrics.stringWidth(label, PLAIN, 10) for label, _ in document.particulars) + 2 * GAP
    story: list[Flowable] = [
        _text(document.issuer, font=BOLD),
        HRFlowable(width="100%", color=INK, spaceBefore=4, spaceAfter=14),
        _text(document.title, 18, BOLD, spaceAfter=12),
        LongTable(pairs, [labels, WIDTH - labels], style=[*tight, ("VALIGN", (0, 0), (-1, -1), "TOP")]),
        Spacer(0, 12),
        *(_text(paragraph, spaceAfter=9) for paragraph in document.paragraphs),
        *([Spacer(0, 6), _table(document.table)] if document.table.rows else []),
    ]
    made = io.BytesIO()
    margins: dict[str, Any] = dict.fromkeys(("leftMargin", "rightMargin", "topMargin", "bottomMargin"), MARGIN)
    about: dict[str, Any] = {"title": document.title, "author": document.issuer, "lang": "en-US", "invariant": True}
    SimpleDocTemplate(made, pagesize=letter, **margins, **about).build(story, footer, footer)
    return made.getvalue()
