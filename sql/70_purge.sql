-- Retention. Only the oldest entries go, so what remains is one chain, and a purge entry accounts for its start.

CREATE VIEW audit.owed AS
SELECT pg_catalog.format(CASE
        WHEN c.retired_at IS NOT NULL THEN 'a former destination of backend "%s"'
        WHEN b.enabled THEN 'backend "%s"'
        ELSE 'switched-off backend "%s"'
    END, backend) AS destination,
    coalesce(c.delivered_seq, 0) AS after,
    CASE WHEN c.retired_at IS NOT NULL OR NOT b.enabled THEN c.until_seq END AS through
FROM (
    SELECT backend, delivered_seq, until_seq, retired_at FROM ONLY audit.cursor
    UNION ALL
    SELECT backend, NULL, 0, NULL FROM audit.read_backends()
    WHERE backend NOT IN (SELECT backend FROM ONLY audit.cursor WHERE retired_at IS NULL)
) c JOIN audit.read_backends() b USING (backend)
-- The worker sets until_seq when it sees a backend switched off, and lowers it when it gives a destination up.
WHERE backend <> 'db' AND (b.enabled AND c.retired_at IS NULL OR c.until_seq IS NULL OR c.until_seq > c.delivered_seq);
COMMENT ON VIEW audit.owed IS 'Each destination''s undelivered range of seq, which is neither purged nor erased.';

CREATE FUNCTION audit.remove_oldest(before timestamptz, max_batches integer, OUT removed bigint, OUT more bool)
    LANGUAGE plpgsql AS $$
DECLARE
    batch CONSTANT integer := 10000;
    bound bigint;
    first bigint;
    last record;
    kept bool;
    count bigint;
BEGIN
    PERFORM audit.lock_sealed();
    removed := 0;
    bound := least(audit.seq_from(before) - 1, (SELECT min(after) FROM audit.owed));
    first := (SELECT first_seq FROM audit.extent);
    SELECT seq, hash, tx_ts INTO last FROM audit.stored
    WHERE seq <= least(bound, first + batch::bigint * max_batches - 1) ORDER BY seq DESC LIMIT 1;
    more := FOUND AND EXISTS (SELECT FROM audit.stored WHERE seq > last.seq AND seq <= bound);
    IF NOT FOUND THEN
        RETURN;
    END IF;

    SELECT k.kept INTO kept FROM audit.keeping k WHERE since <= last.seq ORDER BY since DESC LIMIT 1;
    WITH gone AS (DELETE FROM ONLY audit.segment WHERE last_seq <= last.seq RETURNING last_seq - first_seq + 1 AS size)
    SELECT coalesce(sum(size), 0) INTO removed FROM gone;
    removed := removed
        + greatest(last.seq + 1 - (SELECT first_seq FROM ONLY audit.segment ORDER BY last_seq LIMIT 1), 0);
    PERFORM audit.rewrite_packed(last.seq + 1, '[]');
    WHILE first <= last.seq LOOP
        DELETE FROM ONLY audit.entry WHERE seq BETWEEN first AND least(first + batch - 1, last.seq);
        GET DIAGNOSTICS count = ROW_COUNT;
        removed := removed + count;
        first := (SELECT min(seq) FROM ONLY audit.entry WHERE seq >= first + batch);
    END LOOP;
    UPDATE ONLY audit.entry SET prev = last.hash WHERE seq = last.seq + 1 AND prev IS NULL;
    PERFORM audit.emit('audit', action => 'purge', extra_data => jsonb_build_object(
        'through_seq', last.seq, 'through_tx_ts', audit.encode(last.tx_ts), 'entries', removed,
        'kept_in_database', coalesce(kept, true)
    ));
END $$;
COMMENT ON FUNCTION audit.remove_oldest IS 'Removes delivered entries from before a time, and writes the purge entry.';

CREATE FUNCTION audit.purge(before timestamptz) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    removed bigint;
    behind text;
BEGIN
    IF before IS NULL THEN
        RAISE null_value_not_allowed USING
            MESSAGE = 'the time must not be null', HINT = 'Give the time before which entries are to be removed.';
    ELSIF before > clock_timestamp() THEN
        RAISE WARNING USING
            MESSAGE = format('%s is in the future, so every entry is purged', before),
            HINT = 'If that is a mistake and the transaction is still open, roll it back.';
    END IF;
    removed := (audit.remove_oldest(before, NULL)).removed;
    SELECT string_agg(DISTINCT destination, ', ') INTO behind FROM audit.owed
    WHERE (SELECT tx_ts FROM audit.stored WHERE seq > after ORDER BY seq LIMIT 1) < before;
    IF behind IS NOT NULL THEN
        RAISE WARNING 'entries that % has not yet had were kept', behind
            USING HINT = 'audit.status says why it is behind. Purge again when it has caught up.';
    END IF;
    RETURN removed;
END $$;
COMMENT ON FUNCTION audit.purge IS 'The body of audit_purge.';

CREATE FUNCTION audit_purge(before timestamptz) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_purge IS 'Removes entries before a time that every backend has had. Returns how many.';

-- Capping the days keeps the time within a timestamp's range.
CREATE FUNCTION audit.retain(days integer) RETURNS bool LANGUAGE sql
RETURN (audit.remove_oldest(pg_catalog.now() - least(days, 1000000) * interval '24 hours', 1)).more;
COMMENT ON FUNCTION audit.retain IS 'Purges one batch for retention_days, for the worker. True if more is due.';
