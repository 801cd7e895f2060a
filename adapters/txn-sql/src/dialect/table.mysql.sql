CREATE TABLE IF NOT EXISTS txn_decision (
    transaction_id VARCHAR(64) PRIMARY KEY,
    coordinator    VARCHAR(64) NOT NULL,
    version        INTEGER NOT NULL,
    started        BIGINT NOT NULL,
    branches       TEXT NOT NULL
) ENGINE = InnoDB CHARACTER SET ascii COLLATE ascii_bin
