"""Ids that belong to their senders, and the bank's lines as evidence.

No charge, entry or snapshot is touched.
"""

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    pass
