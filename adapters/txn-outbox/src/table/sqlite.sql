CREATE TABLE IF NOT EXISTS txn_outbox (
    id       INTEGER PRIMARY KEY AUTOINCREMENT,
    version  INTEGER NOT NULL,
    outbox   TEXT NOT NULL,
    name     TEXT NOT NULL,
    lane     TEXT NOT NULL,
    body     TEXT NOT NULL,
    sent     INTEGER NOT NULL,
    state    INTEGER NOT NULL DEFAULT 0,
    due      INTEGER NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    losses   INTEGER NOT NULL DEFAULT 0,
    relay    INTEGER NOT NULL DEFAULT 0,
    held     TEXT,
    error    TEXT
);
CREATE INDEX IF NOT EXISTS txn_outbox_next ON txn_outbox (state, outbox, due, lane, id);
CREATE INDEX IF NOT EXISTS txn_outbox_held ON txn_outbox (held, outbox) WHERE held IS NOT NULL;
CREATE TABLE IF NOT EXISTS txn_outbox_relay (
    id      INTEGER PRIMARY KEY,
    expires INTEGER NOT NULL
);
