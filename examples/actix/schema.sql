CREATE TABLE IF NOT EXISTS subscriber (
    email TEXT PRIMARY KEY
);

CREATE TABLE IF NOT EXISTS issue (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    text TEXT NOT NULL
);

-- The queue: one row for each email that is still to be sent.
CREATE TABLE IF NOT EXISTS delivery (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    issue BIGINT NOT NULL REFERENCES issue,
    email TEXT NOT NULL,
    due TIMESTAMPTZ NOT NULL DEFAULT now()
);
CREATE INDEX IF NOT EXISTS delivery_due ON delivery (due);

-- A key is kept for as long as its issue. `answer` is null only in the transaction that claims it.
CREATE TABLE IF NOT EXISTS idempotency (
    key TEXT PRIMARY KEY,
    request TEXT NOT NULL,
    answer TEXT
);
