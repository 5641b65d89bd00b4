"""A document's title and paragraphs, from a plain-text template that a utility may replace."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import FileSystemLoader, StrictUndefined, TemplateError
from jinja2.sandbox import ImmutableSandboxedEnvironment

from riderflow.errors import Refused

SHIPPED = Path(__file__).with_name("wording")


def worded(kind: str, values: Mapping[str, Any], folder: Path | None) -> list[str]:
    """Blank lines part the paragraphs, and the first is the title. The result is text, never markup."""
    if folder and not folder.is_dir():
        raise Refused(f"--templates {folder} is not a folder")
    loader = FileSystemLoader([folder, SHIPPED] if folder else SHIPPED, "utf-8-sig")
    try:
        template = ImmutableSandboxedEnvironment(loader=loader, undefined=StrictUndefined).get_template(f"{kind}.txt")
        text = template.render(values)
    except (TemplateError, TypeError, ValueError, ArithmeticError) as error:
        line = f", line {error.lineno}" if hasattr(error, "lineno") else ""
        raise Refused(f"the template {kind}.txt{line}: {error}. It can use {', '.join(values)}") from None
    if not (paragraphs := [" ".join(part.split()) for part in re.split(r"\n\s*\n", text) if part.strip()]):
        raise Refused(f"the template {kind}.txt is empty")
    return paragraphs
