"""Every form of the console, and its work lists, over HTTP."""

import html
import re
from datetime import date

import pytest

from riderflow.store import accounts
from riderflow.store.database import Database
from riderflow.web import forms, wording
from tests.edi import interchange, transaction, usage
from tests.market import Market, close, on, pay, read
from tests.server import serving
from tests.services import wait_for
from tests.test_web import uploaded

pytestmark = pytest.mark.server

# What a person would type, where a form needs more than its first choices.
TYPED = {"amount": "25.00", "required": "900", "rate": "0.02", "rating": "BBB", "reason": "goodwill", "code": "SER019"}
TYPED |= {"premise": "DEMO-ONCOR-0200", "interest_rate": "0.03", "rep": "DEMO-E"}
FIGURES = {"Status": "Status", "Balance": "Balance", "Overdue": "Overdue", "Penalties": "Penalties assessed"}


def text_of(markup):
    markup = re.sub(r"<(code|svg|head)\b.*?</\1>", "", markup, flags=re.S)
    return " ".join(html.unescape(re.sub("<.*?>", " ", markup, flags=re.S)).split())


def inputs(markup):
    """A form's values as it opens. A list that must be chosen from has its first choice."""
    form = re.findall(r"<form.*?</form>", markup.partition("<main")[2], re.S)[-1]
    found = {}
    for tag in re.findall("<input.*?>", form):
        name, value = re.search('name="(.*?)"', tag)[1], re.search('value="(.*?)"', tag)
        found[name] = "on" if " checked" in tag else html.unescape(value[1]) if value else ""
        found[name] = found[name] or (TYPED.get(name, "") if " required" in tag or name == "interest_rate" else "")
    for name, attributes, options in re.findall('<select name="(.*?)"(.*?)>(.*?)</select>', form, re.S):
        first = re.findall('value="([^"]+)"', options) if "required" in attributes or name == "invoice" else []
        found[name] = html.unescape([*re.findall('value="([^"]+)" selected', options), *first, ""][0])
    return found


def confirmed(client, preview):
    action = re.findall('<form[^>]*action="(.*?)"', preview.text)[-1]
    return client.post(html.unescape(action), data=inputs(preview.text), follow_redirects=True)


def previewed(client, address, **typed):
    page = client.get(address)
    preview = client.post(address, data=inputs(page.text) | typed)
    assert "<h1>Preview" in preview.text, text_of(preview.text)
    for each in page, preview:
        assert not re.findall(r"--[a-z]|`|\b[a-z]+_[a-z_]+\b", text_of(each.text).replace("aep_", "")), address
    return preview


def afters(preview):
    """By account, the figures that it promises."""
    found = {}
    for rep, utility, table in re.findall(r"<h3>(\S+) at (\w+), .*?</thead>(.*?)</table>", preview.text, re.S):
        rows = ([text_of(cell) for cell in re.findall("<t[hd].*?</t[hd]>", row)] for row in table.split("<tr>")[1:])
        found[utility, rep] = {name: after for name, _, after in rows if name in FIGURES}
    return found


def figures(page):
    shown = {name: text_of(value) for name, value in re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page.text)}
    return {name: shown[title] for name, title in FIGURES.items()}


def test_the_figures_of_every_forms_preview_are_those_of_the_next_page(demo):
    first = ["payment", "dispute_opened", "credit_support"]  # which later forms choose from
    kinds = [*first, *(kind for kind in forms.ACCOUNT_EVENTS if kind not in first)]
    read_form = "/reads/{}?utility=oncor&id=demo-oncor-200-{}".format
    steps = [(f"/reps/oncor/DEMO-C/enter/{kind}", {}) for kind in kinds]
    steps += [(read_form("replace", 11), {"kwh": "77"}), (read_form("cancel", 10), {}), (read_form("restore", 10), {})]
    steps += [("/reads/release?utility=oncor&id=held", {}), ("/enter/register", {"utility": "oncor"})]
    steps += [
        (f"/enter/{what}", {"utility": "oncor", "date": day})
        for what, day in [("close", "2026-12-04"), ("lock", "2026-12-10")]
    ]
    demo.send(read("held", end="2026-11-20", rep="DEMO-A", kwh="900000"))
    with serving(demo) as site:
        client = site.operator
        for address, typed in steps:
            promised = afters(preview := previewed(client, address, **typed))
            assert promised, address
            after = confirmed(client, preview)
            assert re.search('role="status">It (is|had)', after.text), address
            for (utility, rep), shown in promised.items():
                page = after if after.url.path == f"/reps/{utility}/{rep}" else client.get(f"/reps/{utility}/{rep}")
                assert figures(page) == shown, address
        for address, form in (
            ("/rates/oncor/TCRF/preview", {"effective": "2026-10-04", "factor.residential": "0.019"}),
            ("/policy", {"utility": "oncor", "with_base": "False", "effective": "2026-11-01"}),
            ("/rates/undo", {"utility": "oncor", "id": "demo-policy"}),
        ):
            preview = client.post(address, data=form)
            row = re.search(r'Accounts".*?<th scope="row">DEMO-B</th>(.*?)</tr>', preview.text, re.S)[1]
            cells = [text_of(cell).rpartition(" to ")[2] for cell in re.findall('<td class="n">.*?</td>', row, re.S)]
            confirmed(client, preview)
            wait_for(lambda: not demo.engine.replays())
            assert list(figures(client.get("/reps/oncor/DEMO-B")).values()) == cells, address
    assert demo.differences() == []


def test_every_invoice_of_the_demo_audits_clean(demo, cli):
    with serving(demo) as site, demo.engine.reading() as db:
        invoices = [
            (ref, day)
            for ref in accounts.refs(db)
            for day, *_ in accounts.invoices(db, ref.account, date.min, date.max)
        ]
        clients = {rep: site.client(rep) for rep in {ref.rep for ref, _ in invoices}}
        for ref, day in invoices:
            client = clients[ref.rep]
            lines = client.get(f"/reps/{ref.utility}/{ref.rep}/invoices/{day}?format=csv").content
            report = cli("audit", "-", "--db", demo.store.location, "--json", stdin=lines).json
            assert (report["findings"], list(report["utilities"])) == ([], [ref.utility]), (ref, day)
            page = client.get(uploaded(client, "bill", lines).headers["location"]).text
            assert "Every line that can be priced is right" in page and "finding" not in page, (ref, day)
    assert len(invoices) == 52


@pytest.fixture
def site(tmp_path):
    with serving(Market(Database(str(tmp_path / "store.db"))).send(read(), close(40))) as served:
        yield served


def applied(site, kind, content, **form):
    """The preview's text, and the result's."""
    address = uploaded(site.operator, kind, content, **form).headers["location"]
    preview = site.operator.get(address).text
    site.operator.post(address)
    wait_for(lambda: "data-busy" not in site.operator.get(address).text)
    return text_of(preview), text_of(site.operator.get(address).text)


def rejected(site):
    return re.findall('name="dismiss" value="(.*?)"', site.operator.get("/rejected").text)


def test_the_message_after_confirming_says_what_happened(site):
    def said(preview):
        return re.search('role="status">(.*?)<', confirmed(site.operator, preview).text)[1]

    form = "/reps/oncor/REP-A/enter/{}".format
    payment = previewed(site.operator, form("payment"))
    assert (said(payment), said(payment)[:16]) == ("It is applied.", "It had no effect")
    assert said(previewed(site.operator, form("remedy_selected"))) == "It is recorded, and had no effect."
    assert said(previewed(site.operator, form("payment_returned"), payment="later")).startswith("It is waiting")
    assert "no effect" in said(previewed(site.operator, "/enter/close", date=on(3)))


def test_a_remittance_shows_who_paid_what_and_what_is_odd(site):
    rows = ["id,utility,rep,amount,method,received_on,invoice", f"a,oncor,REP-A,6.00,eft,{on(41)},oncor:REP-A:{on(1)}"]
    rows += ["b,oncor,REP-A,1.00,wire,2011-07-25,", f"c,oncor,STRANGER,9.00,eft,{on(41)},"]
    preview, result = applied(site, "events", "\n".join(rows))
    assert "REP-A oncor 2 $7.00 STRANGER oncor 1 $9.00" in preview
    assert f"unknown invoice: nothing was billed to it at oncor on {on(1)}" in preview
    assert "STRANGER is a new REP" in preview and "$1.00 from REP-A has a far-off date: 2011-07-25" in preview
    assert "It is applied: 3 events accepted." in result


def test_a_file_of_bad_rows_reaches_the_list_and_each_leaves_it_when_mended(site):
    header = "id,utility,premise,rep,rate_class,period_start,period_end,kwh\n"
    rows = [f"m{n},oncor,M{n},REP-A,Residential,6/14/2010,7/14/2010,lots\n" for n in range(5)]
    preview, result = applied(site, "events", header + "".join(rows))
    assert "Put them on the work list" in preview and "It had no effect: 5 rejected" in result
    names = rejected(site)
    applied(site, "events", header + rows[0].replace("lots", "100"))
    assert rejected(site) == names[1:]

    address = f"/rejected/mend?rejection={names[1]}&kind_of_event=meter_read"
    assert inputs(site.operator.get(address).text).items() >= {"kwh": "lots", "period_end": "2010-07-14"}.items()
    first, second = (previewed(site.operator, address, kwh=kwh) for kwh in ("200", "300"))
    assert "It is applied" in confirmed(site.operator, first).text
    assert confirmed(site.operator, second).status_code == 400
    assert site.market.rows("charge", "read", "kwh")[1:] == [("m0", "100"), ("m1", "200")]

    site.operator.post("/rejected", data={f"ticked.{name}": "on" for name in names[2:4]})
    assert rejected(site) == names[4:]
    through = re.search('name="dismiss_through" value="(.*?)"', site.operator.get("/rejected").text)[1]
    everything = site.operator.post("/rejected", data={"dismiss_through": through})
    site.market.offer(b"junk that came since")
    confirmed(site.operator, everything)
    assert len(left := rejected(site)) == 1 and left != names[4:]
    assert site.market.differences() == []


def test_a_row_of_a_larger_payment_is_not_mended_alone(site):
    rows = [f"p,oncor,REP-A,{amount},eft,{on(41)}\n" for amount in ("1.00", "two")]
    applied(site, "events", "id,utility,rep,amount,method,received_on\n" + "".join(rows))
    for name in rejected(site):
        assert "one of several rows" in site.operator.get(f"/rejected/mend?rejection={name}").text
    site.market.send(pay(41, "3.00", id="p"))
    assert rejected(site) == []


def test_a_refused_867_reaches_the_list_and_leaves_it(site):
    good, bad = (interchange(transaction(usage(), purpose=purpose)) for purpose in ("00", "99"))
    applied(site, "usage", bad, rep="REP-A", rate_class="residential")
    assert "transaction T1 (ST 0001) is refused" in site.operator.get("/rejected").text
    applied(site, "usage", good, rep="REP-A", rate_class="residential")
    assert rejected(site) == []


def test_a_retry_is_previewed(site):
    site.market.offer(pay(41, "1.00", rep="rep-a"))
    site.market.send({"type": "rep_registered", "id": "r", "utility": "oncor", "rep": "rep-a", "date": on(41)})
    preview = site.operator.post("/rejected", data={"retry": rejected(site)[0]})
    assert (afters(preview)["oncor", "rep-a"]["Balance"], site.market.account(41, "rep-a")["paid"]) == (
        "-$1.00",
        "0.00",
    )
    assert "It is applied" in confirmed(site.operator, preview).text
    assert (rejected(site), site.market.account(41, "rep-a")["paid"]) == ([], "1.00")


def test_search_takes_part_of_an_id_and_shows_a_rep_only_its_own(site):
    site.market.send(read("x", premise="Mill_1"), read("y", premise="Mill-2", rep="REP-B"), pay(41, "1", id="Wire-77"))

    def found(client, text):
        return text_of(client.get("/search", params={"premise": text}, follow_redirects=True).text)

    assert "Mill-2 Mill_1" in found(site.operator, "mILL") and "Premise Mill_1" in found(site.operator, "l_")
    assert "Premise Mill-2" in found(site.client("REP-B"), "mill")
    assert "Wire-77" in found(site.operator, "wire") and "Wire-77" not in found(site.client("REP-B"), "wire")


def test_downloads_quotes_and_sign_in_links(site):
    saved = site.operator.get(f"/reports?name=journal&since={on(1)}&rep=REP-A&format=csv").headers
    assert f'journal-REP-A-{on(1)}-to-{on(40)}.csv"' in saved["content-disposition"]
    large = "rate_class=secondary_large&period_start=2026-09-20&period_end=2026-10-20&kwh=9000&ncp_kw=100"
    assert "100 kW × 0.95 ÷ 0.76 counts as 125 kW" in site.operator.get(f"/quote?{large}&power_factor=0.76").text
    token, nonce = site.operator.headers["Authorization"][7:], inputs(site.anonymous.get("/login").text)["csrf"]
    for asked, opened in (
        ("/rates?utility=peco", "/rates?utility=peco"),
        ("//example.com", "/"),
        ("/\\example.com", "/"),
    ):
        assert (
            site.anonymous.post("/login", data={"token": token, "csrf": nonce, "next": asked}).headers["location"]
            == opened
        )


def test_a_message_names_no_flag_or_field_and_leaves_a_senders_text_alone():
    message = "period_end: 'past_limit' needs four_cp_kw in my_file.csv. Pass --utility"
    assert wording.plain(message) == "period end: 'past_limit' needs 4CP kW in my_file.csv. Fill in “Utility”"


def test_a_payment_is_previewed_again_once_other_money_has_come(site):
    form = "/reps/oncor/REP-A/enter/payment"
    first, second, third = (previewed(site.operator, form, amount=amount) for amount in ("1.00", "1.00", "2.00"))
    assert "It is applied" in confirmed(site.operator, second).text
    again = [confirmed(site.operator, preview) for preview in (first, third)]
    assert ([each.status_code for each in again], site.market.accounts(9000)[0]["paid"]) == ([409, 409], "1.00")
    assert ["already has a payment of $1.00" in each.text for each in again] == [True, False]


def test_a_lock_is_previewed_again_once_a_statement_has_come(site):
    lock = previewed(site.operator, "/enter/lock", date=on(40))
    applied(site, "bank", f"Date,Description,Amount\n{on(30)},ACH CREDIT,6.49\n{on(31)},RETURNED ITEM,-77.00\n")
    again = confirmed(site.operator, lock)
    assert again.status_code == 409 and "$6.49 of cash from these days is unclaimed" in again.text
    assert "$77.00 that the bank took back" in again.text and "It is applied" in confirmed(site.operator, again).text
