-- Finds the range of seq for a time or a transaction. Neither is indexed: tx_ts never falls as seq rises, and a
-- transaction's entries are adjacent, so a binary search on the primary key finds both. Runs with the caller's rights.

CREATE FUNCTION audit.seq_from(since timestamptz) RETURNS bigint STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    low bigint := coalesce((SELECT first_seq FROM audit.extent), 1);
    high bigint := coalesce((SELECT last_seq FROM audit.extent), 0) + 1;
    middle bigint;
    segment audit.segments;
BEGIN
    WHILE low < high LOOP
        middle := low + (high - low) / 2;
        SELECT * INTO segment FROM audit.segments WHERE last_seq >= middle ORDER BY last_seq LIMIT 1;
        IF segment.first_seq <= middle AND segment.max_ts < since THEN
            low := segment.last_seq + 1;
        ELSIF segment.first_seq <= middle AND segment.min_ts >= since THEN
            high := segment.first_seq;
        ELSIF coalesce(
            (SELECT tx_ts FROM audit.sealed WHERE seq = middle),
            (SELECT tx_ts FROM audit.sealed WHERE seq > middle ORDER BY seq LIMIT 1)
        ) >= since THEN
            high := middle;
        ELSE
            low := middle + 1;
        END IF;
    END LOOP;
    RETURN low;
END $$;
COMMENT ON FUNCTION audit.seq_from IS 'The first seq whose tx_ts is at or after a time, or else the last seq + 1.';

CREATE FUNCTION audit.transaction_edge(member bigint, direction integer) RETURNS bigint STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own pg_catalog.record;
    edge bigint := member;
    step bigint := 1;
    growing pg_catalog.bool := true;
BEGIN
    SELECT txid, tx_ts INTO own FROM audit.sealed WHERE seq = member;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    -- The step doubles until it overshoots and then halves, so the cost depends on the transaction's size only.
    WHILE step > 0 LOOP
        IF (SELECT txid = own.txid AND tx_ts = own.tx_ts FROM audit.sealed WHERE seq = edge + direction * step) THEN
            edge := edge + direction * step;
        ELSE
            growing := false;
        END IF;
        step := CASE WHEN growing THEN step * 2 ELSE step / 2 END;
    END LOOP;
    RETURN edge;
END $$;
COMMENT ON FUNCTION audit.transaction_edge IS 'The first (-1) or last (1) seq of an entry''s transaction.';

CREATE FUNCTION audit.transaction_of(seq bigint, OUT from_seq bigint, OUT to_seq bigint) STABLE STRICT
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT audit.transaction_edge(seq, -1), audit.transaction_edge(seq, 1)
$$;
COMMENT ON FUNCTION audit.transaction_of IS 'The first and last seq of an entry''s transaction.';
