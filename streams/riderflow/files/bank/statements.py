"""A statement as BAI2, as OFX, or as the CSV or workbook that a bank's site gives."""

from riderflow.bank.lines import Statement
from riderflow.files.bank import bai2, ofx, tabular
from riderflow.files.sources import ReadOptions, Source


def read(source: Source, options: ReadOptions, columns: str | None = None) -> Statement:
    """`columns` names those of a table with no header, with commas between."""
    if bai2.recognizes(source, options):
        return bai2.read(source, options)
    if ofx.recognizes(source, options):
        return ofx.read(source, options)
    return tabular.read(source, options, columns)
