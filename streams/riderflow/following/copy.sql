-- A REP's copy of its feeds. The views are public: docs/rep-guide.md describes them. The tables are not.

CREATE TABLE about (rep TEXT NOT NULL, kafka_place TEXT, indexed_through INTEGER NOT NULL DEFAULT 0);
CREATE TABLE feeds (utility TEXT PRIMARY KEY, account TEXT NOT NULL, cursor TEXT, cursor_seq INTEGER NOT NULL);
CREATE TABLE events (
  pos INTEGER PRIMARY KEY, utility TEXT NOT NULL, seq INTEGER NOT NULL, type TEXT NOT NULL, id TEXT NOT NULL,
  read TEXT, reverses TEXT, premise TEXT, invoice TEXT, cents INTEGER, body TEXT NOT NULL
);
CREATE UNIQUE INDEX events_by_seq ON events (utility, seq);
CREATE INDEX events_undoing ON events (reverses) WHERE reverses IS NOT NULL;
CREATE INDEX account_events ON events (invoice, type) WHERE type <> 'charge';
CREATE INDEX account_events_by_id ON events (id) WHERE type <> 'charge';
-- The charge that stands for each read, through `about.indexed_through`. See standing.py.
CREATE TABLE standing (utility TEXT, read TEXT, pos INTEGER, PRIMARY KEY (utility, read)) WITHOUT ROWID;
-- How many lines stand at each factor.
CREATE TABLE factors (
  utility TEXT, rider TEXT, factor TEXT, unit TEXT, rate_class TEXT, period_end TEXT,
  lines INTEGER NOT NULL, first_seq INTEGER NOT NULL,
  PRIMARY KEY (utility, rider, factor, unit, rate_class, period_end)
) WITHOUT ROWID;
CREATE TABLE passed_over (utility TEXT, seq INTEGER, id TEXT NOT NULL, reason TEXT NOT NULL, PRIMARY KEY (utility, seq));

CREATE VIEW feed AS SELECT utility, seq, type, id, body FROM events;

CREATE VIEW charges AS SELECT
  id AS charge, utility, seq, json_extract(body, '$.kind') AS kind, json_extract(body, '$.read') AS read, premise,
  json_extract(body, '$.rate_class') AS rate_class, json_extract(body, '$.period_start') AS period_start,
  json_extract(body, '$.period_end') AS period_end, json_extract(body, '$.kwh') AS kwh,
  json_extract(body, '$.billed_on') AS billed_on, json_extract(body, '$.due_on') AS due_on, invoice,
  json_extract(body, '$.transaction') AS x12_transaction, json_extract(body, '$.replaces') AS replaces,
  reverses, json_extract(body, '$.reverses_invoice') AS reverses_invoice, json_extract(body, '$.cause') AS cause,
  coalesce(json_extract(body, '$.estimated'), 0) AS estimated, cents AS total_cents
FROM events WHERE type = 'charge';

CREATE VIEW lines AS SELECT
  e.id AS charge, e.utility, e.seq, json_extract(e.body, '$.kind') AS kind, e.premise, e.invoice, l.key + 1 AS line,
  json_extract(l.value, '$.rider') AS rider, json_extract(l.value, '$.code') AS code,
  json_extract(l.value, '$.quantity') AS quantity, json_extract(l.value, '$.unit') AS unit,
  json_extract(l.value, '$.factor') AS factor, json_extract(l.value, '$.effective') AS effective,
  coalesce(json_extract(l.value, '$.provisional'), 0) AS provisional,
  CAST(replace(json_extract(l.value, '$.amount'), '.', '') AS INTEGER) AS amount_cents,
  CAST(replace(coalesce(json_extract(l.value, '$.forgone'), '0'), '.', '') AS INTEGER) AS forgone_cents
FROM events e, json_each(e.body, '$.lines') l WHERE e.type = 'charge';

CREATE VIEW invoices AS SELECT
  i.invoice, i.utility, i.seq, json_extract(i.body, '$.date') AS billed_on, json_extract(i.body, '$.due_on') AS due_on,
  json_extract(i.body, '$.charges') AS charges, i.cents AS total_cents,
  CAST(replace(coalesce(json_extract(i.body, '$.credited'), '0'), '.', '') AS INTEGER) AS credited_cents,
  CAST(replace(coalesce(json_extract(i.body, '$.held_back'), '0'), '.', '') AS INTEGER) AS held_back_cents,
  coalesce(sum(CASE e.type WHEN 'penalty_assessed' THEN e.cents WHEN 'penalty_reversed' THEN -e.cents END), 0)
    AS penalty_cents,
  coalesce(sum(CASE e.type WHEN 'payment_applied' THEN e.cents END), 0) AS paid_cents,
  coalesce(sum(CASE e.type WHEN 'credit_applied' THEN e.cents END), 0) AS credit_applied_cents,
  coalesce(sum(CASE e.type WHEN 'account_adjusted' THEN e.cents END), 0) AS adjusted_cents
FROM events i JOIN events e ON e.invoice = i.invoice AND e.type <> 'charge'
WHERE i.type <> 'charge' AND i.type = 'invoice_issued' AND i.reverses IS NULL
  AND NOT EXISTS (SELECT 1 FROM events r WHERE r.reverses = i.id)
GROUP BY i.utility, i.seq;

CREATE VIEW payments AS SELECT
  json_extract(body, '$.payment') AS payment, utility, seq, json_extract(body, '$.date') AS date,
  json_extract(body, '$.method') AS method, json_extract(body, '$.trace') AS trace,
  json_extract(body, '$.to') AS applied_to, invoice, reverses, cents AS amount_cents
FROM events WHERE type <> 'charge' AND type = 'payment_applied';

CREATE VIEW movements AS SELECT
  utility, seq, json_extract(body, '$.date') AS date, type, json_extract(body, '$.kind') AS kind, invoice,
  coalesce(json_extract(body, '$.payment'), json_extract(body, '$.fact')) AS cause, reverses,
  CASE WHEN type IN ('payment_applied', 'penalty_reversed') THEN -cents ELSE cents END AS amount_cents
FROM events WHERE type <> 'charge'
  AND type IN ('invoice_issued', 'penalty_assessed', 'penalty_reversed', 'payment_applied', 'account_adjusted');

CREATE VIEW differences AS SELECT utility, seq, id, reason FROM passed_over;
