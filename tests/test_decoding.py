"""The quick decoder of plain reads agrees with the model from which it is derived."""

from contextlib import suppress

import orjson
import pytest

from riderflow.errors import Refused
from riderflow.events.codec import decode, encode, from_fields, parse_json
from riderflow.events.plain_reads import plain_read
from riderflow.events.reads import FIELDS
from tests.market import jsonl, read

VALUES = [
    *("", " a", "a:b", "é", "a\n", "x" * 201, "-1", "1e3", "1.50", "0.5", "1_0", "NaN", "\uff11", "1\n", "a\x7f"),
    *("2010-05-14", "2010-02-30", "0010-05-14", "2010-06-14T00:00:00", 5, 1.1, None, True, ["a"], {"a": 1}),
]


def outcome_of(parse, raw):
    try:
        return encode(parse(raw))
    except Refused as why:
        return str(why)


@pytest.mark.parametrize("field", [*sorted(FIELDS), "declared", "ncp_kva"])
def test_a_plain_read_is_decoded_as_any_other_event_is(field):
    others = {name: value for name, value in read().items() if name != field}
    texts = [jsonl(read() | {field: value}) for value in VALUES]
    texts += [jsonl(others | {"idr": True}), orjson.dumps(others)[:-1] + b',"rep":"B"}']
    texts += [orjson.dumps(read(id="X"))[:-1].replace(b"X", b"\\u003a") + b',"rep":"B"}']
    for raw in texts:
        assert outcome_of(decode, raw) == outcome_of(lambda raw: from_fields(parse_json(raw)), raw)
        with suppress(Refused):
            assert repr(decode(raw)) == repr(decode(raw, accepted=True))


def test_the_usual_reads_are_plain():
    assert (
        plain_read(jsonl(read("a:1", ncp_kw="40.5", estimated=True, revised_at="2010-06-15T10:00:00"))).ncp_kw == 40.5
    )
