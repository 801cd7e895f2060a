CREATE TABLE IF NOT EXISTS txn_once (
    id      TEXT PRIMARY KEY,
    version INTEGER NOT NULL,
    name    TEXT NOT NULL,
    request TEXT NOT NULL,
    writer  TEXT NOT NULL,
    expires INTEGER NOT NULL,
    result  TEXT
);
CREATE INDEX IF NOT EXISTS txn_once_expires ON txn_once (expires);
