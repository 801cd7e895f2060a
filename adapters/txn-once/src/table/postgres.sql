CREATE TABLE IF NOT EXISTS txn_once (
    id      TEXT COLLATE "C" PRIMARY KEY,
    version INTEGER NOT NULL,
    name    TEXT NOT NULL,
    request TEXT NOT NULL,
    writer  TEXT NOT NULL,
    expires BIGINT NOT NULL,
    result  TEXT
);
CREATE INDEX IF NOT EXISTS txn_once_expires ON txn_once (expires);
-- Inserts a key or gives its row; with a result, stores that. Each is one statement for the caller,
-- whatever role it has taken. A row that its snapshot cannot see comes back as version 0.
CREATE OR REPLACE FUNCTION txn_once_put(
    login TEXT, owner TEXT, new_id TEXT, new_version BIGINT, new_name TEXT, new_request TEXT,
    new_writer TEXT, new_expires BIGINT, new_result TEXT
) RETURNS SETOF txn_once LANGUAGE plpgsql SET search_path FROM CURRENT SET enable_seqscan = off AS $$
DECLARE
    old_login TEXT := session_user;
    old_role  TEXT := current_setting('role');
    switches  BOOLEAN := current_user <> owner;
    known     txn_once;
BEGIN
    IF switches THEN
        PERFORM set_config('session_authorization', login, true) WHERE old_login <> login;
        PERFORM set_config('role', owner, true);
    END IF;
    IF new_result IS NOT NULL THEN
        -- An update would lock a page of the index for serialization.
        INSERT INTO txn_once VALUES (new_id, new_version, new_name, new_request, new_writer, new_expires)
        ON CONFLICT (id) DO UPDATE SET result = new_result;
    ELSE
        BEGIN
            INSERT INTO txn_once VALUES (new_id, new_version, new_name, new_request, new_writer, new_expires)
            ON CONFLICT DO NOTHING;
            IF NOT FOUND THEN
                SELECT * INTO known FROM txn_once WHERE id = new_id;
                known.version := coalesce(known.version, 0);
            END IF;
        EXCEPTION WHEN serialization_failure THEN
            known.version := 0;
        END;
    END IF;
    IF known.version IS NOT NULL THEN
        RETURN NEXT known;
    END IF;
    IF switches THEN
        PERFORM set_config('session_authorization', old_login, true) WHERE old_login <> login;
        PERFORM set_config('role', old_role, true);
    END IF;
END $$;
