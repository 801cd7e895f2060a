CREATE TABLE IF NOT EXISTS txn_outbox (
    id       BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    version  INTEGER NOT NULL,
    outbox   TEXT COLLATE "C" NOT NULL,
    name     TEXT COLLATE "C" NOT NULL,
    lane     TEXT COLLATE "C" NOT NULL,
    body     TEXT NOT NULL,
    sent     BIGINT NOT NULL,
    state    INTEGER NOT NULL DEFAULT 0,
    due      BIGINT NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    losses   INTEGER NOT NULL DEFAULT 0,
    relay    BIGINT NOT NULL DEFAULT 0,
    held     TEXT COLLATE "C",
    error    TEXT
);
CREATE INDEX IF NOT EXISTS txn_outbox_next ON txn_outbox (state, outbox, due, lane, id);
CREATE INDEX IF NOT EXISTS txn_outbox_held ON txn_outbox (held, outbox) WHERE held IS NOT NULL;
CREATE TABLE IF NOT EXISTS txn_outbox_relay (
    id      BIGINT PRIMARY KEY,
    expires BIGINT NOT NULL
);
