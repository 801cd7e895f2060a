CREATE TABLE IF NOT EXISTS txn_once (
    id      VARBINARY(32) PRIMARY KEY,
    version INTEGER NOT NULL,
    name    VARBINARY(100) NOT NULL,
    request VARBINARY(32) NOT NULL,
    writer  VARBINARY(32) NOT NULL,
    expires BIGINT NOT NULL,
    result  LONGBLOB,
    INDEX txn_once_expires (expires)
) ENGINE = InnoDB;
