CREATE TABLE IF NOT EXISTS txn_decision (
    transaction_id TEXT COLLATE "C" PRIMARY KEY,
    coordinator    TEXT NOT NULL,
    version        INTEGER NOT NULL,
    started        BIGINT NOT NULL,
    branches       TEXT NOT NULL
)
