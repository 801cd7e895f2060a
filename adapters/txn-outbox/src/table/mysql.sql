CREATE TABLE IF NOT EXISTS txn_outbox (
    id       BIGINT AUTO_INCREMENT PRIMARY KEY,
    version  INTEGER NOT NULL,
    outbox   VARBINARY(100) NOT NULL,
    name     VARBINARY(100) NOT NULL,
    lane     VARBINARY(260) NOT NULL,
    body     LONGBLOB NOT NULL,
    sent     BIGINT NOT NULL,
    state    INTEGER NOT NULL DEFAULT 0,
    due      BIGINT NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    losses   INTEGER NOT NULL DEFAULT 0,
    relay    BIGINT NOT NULL DEFAULT 0,
    held     VARBINARY(260),
    error    BLOB,
    INDEX txn_outbox_next (state, outbox, due, lane, id),
    INDEX txn_outbox_held (held, outbox)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txn_outbox_relay (
    id      BIGINT PRIMARY KEY,
    expires BIGINT NOT NULL
) ENGINE = InnoDB;
