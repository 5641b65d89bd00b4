"""A released version of the ledger's rules never changes. The digests are of what that release's own code published."""

import random
import tarfile
from datetime import date
from hashlib import sha256
from pathlib import Path

import orjson
import pytest

from riderflow.engine import editions
from riderflow.files.books import load_books
from tests.market import B, Market, close, fact, pay, read
from tests.test_account_properties import DAYS, story

pytestmark = pytest.mark.slow

DIGESTS = {1: "f6228b513e25ad8a", 2: "31ad03be10ada65a"}


@pytest.fixture(scope="module")
def released_book(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    with tarfile.open(Path(__file__).with_name("stores") / "0003-book.tar.gz") as saved:
        saved.extractall(folder, filter="data")
    return load_books(folder)["oncor"]


def digest(book):
    published = []
    for seed in range(16):
        start = (date(2022, 3, 1) - B).days * (seed % 2)
        billing, facts = story(random.Random(seed), start)
        with (market := Market()).engine.writing() as writer:  # as those releases recorded a book
            editions.record(writer, orjson.dumps({"book": book.model_dump(mode="json"), "issued_on": None}))
        market.send(*billing, *facts, close(start + DAYS))
        published += [event for event in market.events() if event["type"] != "charge"]
    return sha256(orjson.dumps(published)).hexdigest()[:16]


@pytest.mark.parametrize("rules", DIGESTS)
def test_it_publishes_what_its_release_did(released_book, rules):
    assert digest(released_book.model_copy(update={"rules": rules})) == DIGESTS[rules]


def test_an_older_book_takes_the_corrections_that_need_no_new_setting(released_book):
    day = (date(2022, 5, 2) - B).days
    events = [fact("credit_support", day, kind="cash", amount="50"), fact("balance_written_off", day + 50, amount="99")]
    market = Market(own_books={"oncor": released_book}).send(read(end="2022-05-02"), *events)
    market.send(fact("recourse", day + 60, amount="5"), pay(day + 61, "1"))
    assert (released_book.rules, market.account(day + 61)["balance"]) == (3, "-1.00")
