import sqlalchemy as sa

from riderflow.store import event_keys
from tests.market import Market, messages, read


def test_an_id_is_found_before_and_after_its_key_is_swept(monkeypatch):
    monkeypatch.setattr(event_keys, "RANGES", 4)
    monkeypatch.setattr(event_keys, "POSITIONS_PER_RANGE", 10)
    market, reads = Market(), [read(f"r{n}", premise=f"P{n}") for n in range(200)]
    for start in range(0, 200, 7):
        market.send(*reads[start : start + 7])
    with market.store.reading() as db:
        unswept = list(db.sql.scalars(sa.text("SELECT pos FROM new_event_keys")))
    assert unswept and min(unswept) > 200 - 4 * 10
    assert market.engine.process(messages(reads)).counts()["duplicates"] == 200
    assert market.differences() == []
