"""Alembic migrations. They run when an older store is opened, inside one writing transaction."""

from collections.abc import Callable
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

from riderflow.errors import Refused
from riderflow.store import views

Progress = Callable[[str, int, int | None], None]


def configuration() -> Config:
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    return config


def upgrade(db: sa.Connection, current: str | None, name: str, progress: Progress | None = None) -> None:
    """The views are made again afterward, so a migration need not know them."""
    config = configuration()
    if current and current not in {step.revision for step in ScriptDirectory.from_config(config).walk_revisions()}:
        raise Refused(f"{name} has store format {current}, from a newer release or another program")
    config.attributes["connection"] = db
    config.attributes["progress"] = progress or (lambda what, done, total: None)
    views.drop(db)
    command.upgrade(config, "head")
    views.create(db)
