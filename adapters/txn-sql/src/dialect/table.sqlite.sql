CREATE TABLE IF NOT EXISTS txn_decision (
    transaction_id TEXT PRIMARY KEY,
    coordinator    TEXT NOT NULL,
    version        INTEGER NOT NULL,
    started        INTEGER NOT NULL,
    branches       TEXT NOT NULL
) WITHOUT ROWID
