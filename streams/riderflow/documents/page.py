"""A document as one HTML file, with its style inside it."""

from base64 import b64encode
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from riderflow.documents.content import Document

_FOLDER = Path(__file__).parent
_STYLE = (_FOLDER / "page.css").read_text()
STYLE_HASH = f"sha256-{b64encode(sha256(_STYLE.encode()).digest()).decode()}"  # for a Content-Security-Policy
_PAGE = Environment(autoescape=True, undefined=StrictUndefined).from_string((_FOLDER / "page.html").read_text())


def html(document: Document, links: dict[str, str] | None = None, chosen: Mapping[str, object] | None = None) -> str:
    """`links` are shown on a screen, and not printed.

    With what else was `chosen` for it, a notice also gets a form that sets its cure date.
    """
    return _PAGE.render(document=document, style=_STYLE, links=links or {}, chosen=chosen)
