-- Sealed and unsealed entries in one order. An entry's place is its seq, or the seq that it would get if all that is
-- visible were sealed now. A place beyond the head therefore means something only within one snapshot.

CREATE VIEW audit.placed AS
SELECT seq AS place, txid, statement, tx_ts, table_id, model, method, action,
    res_id, old_res_id, old_values, new_values, extra_data, erased, record, old_record, run
FROM audit.stored;
COMMENT ON VIEW audit.placed IS 'Sealed entries, with keys and values exactly as stored.';

CREATE VIEW audit.queued AS
WITH blocks AS (
    SELECT ctid, table_id, origin, txid, rank, lsn, count,
        max(lsn) OVER own AS last_lsn, max(tx_ts) OVER own AS last_change,
        command IS DISTINCT FROM lag(command) OVER (own ORDER BY rank, lsn, ctid) AS opens_statement
    FROM ONLY audit.pending WINDOW own AS (PARTITION BY origin, txid)
), queue AS (
    SELECT ctid, table_id,
        (SELECT coalesce(max(seq), 0) FROM ONLY audit.head) + sum(count) OVER earlier - count AS after,
        greatest((SELECT max(tx_ts) FROM ONLY audit.head), max(last_change) OVER earlier) AS tx_ts,
        sum(opens_statement::integer) OVER (PARTITION BY origin, txid ORDER BY rank, lsn, ctid)::integer AS statement
    FROM blocks WINDOW earlier AS (
        ORDER BY origin = (SELECT system_identifier FROM pg_catalog.pg_control_system()), origin, last_lsn, txid, rank,
            lsn, ctid
        ROWS UNBOUNDED PRECEDING
    )
)
SELECT after + line_number AS place, txid, queue.statement, queue.tx_ts, queue.table_id, model,
    nullif(pg_catalog.split_part(line, E'\t', 2), '') AS method, action,
    nullif(pg_catalog.split_part(line, E'\t', 3), '')::json AS res_id,
    nullif(pg_catalog.split_part(line, E'\t', 4), '')::json AS old_res_id,
    nullif(pg_catalog.split_part(line, E'\t', 5), '')::json AS old_values,
    nullif(pg_catalog.split_part(line, E'\t', 6), '')::json AS new_values,
    nullif(pg_catalog.split_part(line, E'\t', 7), '')::json AS extra_data,
    origin, lsn, rank, line_number
-- OFFSET 0 leaves the planner no other join than a fetch by ctid. It has no useful statistics on audit.pending.
FROM queue, LATERAL (SELECT * FROM ONLY audit.pending WHERE ctid = queue.ctid OFFSET 0) block,
    pg_catalog.string_to_table(entries, E'\n') WITH ORDINALITY lines (line, line_number);
COMMENT ON VIEW audit.queued IS 'Unsealed entries, with the place, statement and tx_ts that sealing would give them.';

CREATE FUNCTION audit.role_of(model text, method text, action text) RETURNS text IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN model = 'audit.rule' THEN CASE action WHEN 'snapshot' THEN 'baseline' ELSE 'rule' END
    WHEN model = 'audit' THEN action
    ELSE method
END;
COMMENT ON FUNCTION audit.role_of IS 'An entry''s role for its table: its method or event, "rule" or "baseline".';

CREATE TYPE audit.change AS (
    place bigint, txid bigint, statement integer, tx_ts timestamptz, role text,
    res_id jsonb, old_res_id jsonb, old_values jsonb, new_values jsonb, extra_data jsonb, erased bool
);
COMMENT ON TYPE audit.change IS 'The parts of an entry that a rebuild needs.';

-- A run has at most 1000 entries, so the run that contains `through` ends before `through` + 1000.
CREATE FUNCTION audit.changes(table_id integer, after bigint, through bigint, roles text[])
    RETURNS SETOF audit.change STABLE LANGUAGE sql
BEGIN ATOMIC
    SELECT seq, txid, statement, tx_ts, role, res_id::jsonb, old_res_id::jsonb, old_values::jsonb, new_values::jsonb,
        extra_data::jsonb, erased
    FROM audit.packed p
    WHERE p.table_id = changes.table_id AND seq > changes.after AND seq <= through AND role = ANY (roles)
    UNION ALL
    SELECT e.seq, e.txid, e.statement, e.tx_ts, audit.role_of(e.model, e.method, e.action), e.res_id::jsonb,
        e.old_res_id::jsonb, e.old_values::jsonb, e.new_values::jsonb, e.extra_data::jsonb, e.erased
    FROM audit.unpacked last, LATERAL (
        SELECT * FROM audit.unpacked
        WHERE seq > greatest(last.seq - last.run, changes.after) AND seq <= least(last.seq, through) OFFSET 0
    ) e
    WHERE last.table_id = changes.table_id AND last.run IS NOT NULL
        AND last.seq > changes.after AND last.seq < through + 1000
        AND audit.role_of(last.model, last.method, last.action) = ANY (roles)
    UNION ALL
    SELECT place, txid, statement, tx_ts, audit.role_of(model, method, action), res_id::jsonb, old_res_id::jsonb,
        old_values::jsonb, new_values::jsonb, extra_data::jsonb, false
    FROM audit.queued q
    WHERE through > (SELECT coalesce(max(seq), 0) FROM ONLY audit.head) AND q.table_id = changes.table_id
        AND place > changes.after AND place <= through AND audit.role_of(model, method, action) = ANY (roles);
END;
COMMENT ON FUNCTION audit.changes IS 'A table''s entries with the given roles between two places, in no order.';

CREATE FUNCTION audit.changes_among(places bigint[], table_id integer, after bigint, through bigint, roles text[])
    RETURNS SETOF audit.change STABLE LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM audit.changes(table_id, after, through, roles) WHERE places IS NULL
    UNION ALL
    SELECT place, txid, statement, tx_ts, audit.role_of(model, method, action), res_id::jsonb, old_res_id::jsonb,
        old_values::jsonb, new_values::jsonb, extra_data::jsonb, erased
    FROM (SELECT * FROM audit.placed WHERE place = ANY (places) OFFSET 0) e
    WHERE e.table_id = changes_among.table_id AND place > changes_among.after AND place <= through
        AND audit.role_of(model, method, action) = ANY (roles)
    UNION ALL
    SELECT c.* FROM (SELECT coalesce(max(seq), 0) AS seq FROM ONLY audit.head OFFSET 0) head,
        audit.changes(table_id, greatest(after, head.seq), through, roles) c
    WHERE head.seq < ANY (places) AND c.place = ANY (places);
END;
COMMENT ON FUNCTION audit.changes_among IS 'audit.changes, by index for these places only. NULL means all.';

CREATE FUNCTION audit.entries_of_kind(kind text) RETURNS SETOF audit.placed STABLE LANGUAGE sql
BEGIN ATOMIC
    SELECT seq, txid, statement, tx_ts, table_id, model, method, action, res_id, old_res_id, old_values, new_values,
        extra_data, erased, record, old_record, run
    FROM audit.packed p WHERE p.kind = entries_of_kind.kind
    UNION ALL
    SELECT e.seq, e.txid, e.statement, e.tx_ts, e.table_id, e.model, e.method, e.action, e.res_id, e.old_res_id,
        e.old_values, e.new_values, e.extra_data, e.erased, e.record, e.old_record, e.run
    FROM audit.unpacked last, LATERAL (
        SELECT * FROM audit.unpacked WHERE seq > last.seq - last.run AND seq <= last.seq OFFSET 0
    ) e
    WHERE last.kind = entries_of_kind.kind AND last.run IS NOT NULL
    UNION ALL
    SELECT place, txid, statement, tx_ts, table_id, model, method, action, res_id, old_res_id, old_values, new_values,
        extra_data, false, NULL, NULL, NULL
    FROM audit.queued WHERE coalesce(method, action) = kind;
END;
COMMENT ON FUNCTION audit.entries_of_kind IS 'Every entry of one method or action, in no order. For the rare kinds.';

CREATE FUNCTION audit.last_place(at timestamptz = 'infinity') RETURNS bigint STABLE STRICT
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN coalesce(
        -- No unsealed entry is earlier than the head, and that spares a scan for any time in the past.
        (SELECT max(place) FROM audit.queued WHERE tx_ts <= at AND at >= ALL (SELECT tx_ts FROM audit.head)),
        (SELECT max(seq) FROM audit.head WHERE tx_ts <= at),
        audit.seq_from(at + interval '1 microsecond') - 1
    );
END $$;
COMMENT ON FUNCTION audit.last_place IS 'The last place whose tx_ts is at or before a time.';

CREATE VIEW audit.keeping AS
SELECT coalesce((extra_data ->> 'through_seq')::bigint, place) AS since, kept::bool
FROM pg_catalog.unnest('{config,purge}'::text[]) kind, audit.entries_of_kind(kind),
    pg_catalog.json_extract_path_text(CASE model WHEN 'audit' THEN extra_data END, 'kept_in_database') kept
WHERE kept IS NOT NULL;
COMMENT ON VIEW audit.keeping IS 'Whether backend_db was on (kept) for the entries after each place (since).';

CREATE FUNCTION audit.table_id_of(tbl regclass) RETURNS integer STABLE
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    own CONSTANT integer := (SELECT table_id FROM audit.last_rules r WHERE r.tbl = table_id_of.tbl);
    parent pg_catalog.regclass;
BEGIN
    IF own IS NOT NULL THEN
        RETURN own;
    ELSIF tbl IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the table must not be null';
    END IF;
    SELECT r.tbl INTO parent FROM pg_partition_ancestors(tbl) JOIN audit.last_rules r ON r.tbl = relid;
    RAISE undefined_object USING
        MESSAGE = format('table "%s" has never had a rule', tbl),
        HINT = coalesce('Its entries are under "' || parent || '".', 'Give it one with audit_add_rule.');
END $$;
COMMENT ON FUNCTION audit.table_id_of IS 'The table_id of a table that has or had a rule. An error for any other.';
