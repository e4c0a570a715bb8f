-- The checks that check_interval asks for. src/worker/checker.rs runs them, each in a transaction of its own.

CREATE VIEW audit.checks AS
SELECT model, checked_at, disagreements, note FROM ONLY audit.checked JOIN ONLY audit.rule USING (table_id)
WHERE state = 'enabled';
COMMENT ON VIEW audit.checks IS
    'The outcome of each table''s last scheduled check. disagreements is NULL if it failed or compared nothing.';

CREATE FUNCTION audit.next_check(seconds float8, OUT tbl oid, OUT wait float8) STABLE LANGUAGE sql AS $$
    -- A time in the future means that the clock was set back.
    SELECT tbl,
        CASE WHEN checked_at <= now() THEN greatest(pause - extract(epoch FROM now() - checked_at), 0) ELSE 0 END
    FROM ONLY audit.rule LEFT JOIN ONLY audit.checked USING (table_id),
        least(seconds, CASE note WHEN 'the table was locked' THEN 60 END) pause
    WHERE state = 'enabled' ORDER BY 2, checked_at NULLS FIRST, table_id LIMIT 1
$$;
COMMENT ON FUNCTION audit.next_check IS 'The table whose check is due first, and in how many seconds.';

CREATE FUNCTION audit.run_check(tbl regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rule CONSTANT audit.rule_row := audit.rule_of(tbl);
    found_rows bigint;
    why text;
BEGIN
    BEGIN
        -- To wait for one partition while it holds another could deadlock a user's transaction.
        PERFORM set_config('lock_timeout', '100ms', true);
        PERFORM audit.open_rows(tbl);
        PERFORM set_config('lock_timeout', '0', true);
        SELECT CASE WHEN count(*) = count(is_compared) THEN count(*) FILTER (WHERE is_compared) END,
            min(problem) FILTER (WHERE is_compared IS NOT TRUE)
        INTO found_rows, why FROM audit.compare(tbl);
    EXCEPTION WHEN lock_not_available THEN
        why := 'the table was locked';
    WHEN OTHERS THEN
        why := SQLERRM;
        RAISE WARNING 'audit could not check table "%": %', rule.model, why;
    END;
    INSERT INTO audit.checked SELECT rule.table_id, clock_timestamp(), found_rows, why WHERE rule.table_id IS NOT NULL
    ON CONFLICT (table_id) DO UPDATE SET (table_id, checked_at, disagreements, note) = ROW (excluded.*);
    -- The entry has no key or value, since no erasure would reach them there.
    IF found_rows > 0 THEN
        PERFORM audit.emit('audit', action => 'mismatch', table_id => rule.table_id,
            extra_data => jsonb_build_object('table', rule.model, 'rows', found_rows));
        RAISE WARNING 'table "%" disagrees with its audit entries', rule.model
            USING DETAIL = format('Rows that disagree: %s.', found_rows), HINT = 'audit_check lists them.';
    END IF;
END $$ SET client_min_messages = warning;
COMMENT ON FUNCTION audit.run_check IS 'Checks a table, stores the outcome, and records a disagreement.';
