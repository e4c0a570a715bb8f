-- Coverage: what the settings, rules and triggers say should be recorded, against what the catalogs say is.

CREATE TYPE audit.gap AS (model text, problem text, hint text);
COMMENT ON TYPE audit.gap IS 'Something that should be recorded and is not, and the remedy.';

CREATE FUNCTION audit.unruled_gaps(tables oid[]) RETURNS SETOF audit.gap STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE unruled AS MATERIALIZED (
        SELECT oid AS tbl, format('%s.%I', relnamespace::regnamespace, relname) AS model, relispartition, relkind
        FROM pg_class c
        WHERE oid = ANY (tables) AND relkind IN ('r', 'p', 'f') AND relpersistence <> 't'
            AND NOT EXISTS (SELECT FROM ONLY audit.rule WHERE tbl = c.oid AND state <> 'removed')
    ), ancestors (tbl, ancestor) AS (
        SELECT tbl, tbl FROM unruled WHERE NOT relispartition
        UNION
        SELECT tbl, inhparent FROM ancestors JOIN pg_inherits ON inhrelid = ancestor
    ), causes (tbl, rank, problem, hint) AS (
        SELECT tbl, 1, 'it has audit triggers and no rule', CASE
            WHEN audit.trigger_argument(tbl) IS NULL THEN 'Give it one with audit_add_rule, masks included.'
            ELSE 'Have a member of audit_manager call audit_enable_rule, which takes the rule from the trigger.'
        END
        FROM unruled WHERE EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = tbl AND tgfoid = 'audit.capture'::regproc AND tgparentid = 0
                AND (tgname = 'audit_capture' OR tgname = 'audit_truncate' AND NOT relispartition)
        )
        UNION ALL
        SELECT u.tbl, 2, 'it has the name of an audited table that was renamed or dropped, and no rule',
            'Call audit_continue_history to carry that rule and history on, or audit_remove_rule to leave it unaudited.'
        FROM unruled u JOIN ONLY audit.rule_note ON kind = 'former name' AND name = model
        WHERE relkind <> 'f'
        UNION ALL
        SELECT a.tbl, 3, format('it inherits from audited table %s, and has no rule', r.model),
            CASE relkind
                WHEN 'f' THEN 'A foreign table cannot have one. End the inheritance, or use partitions.'
                ELSE 'Give it one with audit_add_rule. To leave it unaudited, then call audit_disable_rule.'
            END
        FROM ancestors a JOIN unruled USING (tbl) JOIN ONLY audit.rule r ON r.tbl = ancestor WHERE state = 'enabled'
        UNION ALL
        SELECT tbl, 4, format('schema %I is audited, and the table has no rule', (schema).name), CASE
            WHEN is_allowed THEN 'The worker adds one when it can lock the table. So does audit_add_rule.'
            ELSE format(
                'Let role %I be in audit_manager and read all its rows, or call audit_add_schema as a role that may.',
                (schema).added_by
            )
        END
        FROM audit.schema_tables(ARRAY(SELECT tbl FROM unruled))
    )
    SELECT DISTINCT ON (tbl) model, problem, hint FROM causes JOIN unruled USING (tbl)
    WHERE NOT audit.is_covered(tbl) ORDER BY tbl, rank, problem;
END $$ SET plan_cache_mode = force_generic_plan SET jit = off;
COMMENT ON FUNCTION audit.unruled_gaps IS
    'The tables among these that have no rule, though something says they should.';

CREATE FUNCTION audit.list_problems() RETURNS text[] STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_list_problems';
COMMENT ON FUNCTION audit.list_problems IS 'What looks mistyped in the settings that list tables or columns.';

CREATE FUNCTION audit.gaps() RETURNS SETOF audit.gap STABLE LANGUAGE plpgsql AS $$
DECLARE
    missing jsonb;
BEGIN
    RETURN QUERY
    WITH parts AS MATERIALIZED (
        SELECT model, part::oid FROM audit.located, audit.tree(tbl) part WHERE tbl IS NOT NULL AND state = 'enabled'
    )
    SELECT DISTINCT ON (model) model, format('trigger %s on %s is %s', name, t.tbl, CASE state
        WHEN 'dropped' THEN 'missing' WHEN 'enabled' THEN 'off for replicas' WHEN 'replica' THEN 'on only for replicas'
        ELSE state
    END), 'Finish any restore. Otherwise audit_enable_rule repairs it, as the worker does at its next checkpoint.'
    FROM audit.triggers(ARRAY(SELECT part FROM parts)) t JOIN parts ON part = t.tbl
    WHERE ours AND state <> 'always' ORDER BY model, name, t.tbl;

    RETURN QUERY
    SELECT 'audit', problem, 'Correct the setting.' FROM unnest(audit.list_problems()) problem
    UNION ALL
    SELECT 'audit', 'an event trigger of the extension is off, so DDL is not recorded',
        'The worker repairs it at its next checkpoint, or when the server''s config is reloaded.'
    WHERE 5 > (
        SELECT count(*) FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid
        WHERE pronamespace = 'audit'::regnamespace AND evtenabled = 'A' AND evttags IS NULL
    )
    UNION ALL
    SELECT model, 'its calls are not recorded, because the library is not preloaded',
        'Add audit to shared_preload_libraries, and restart the server.'
    FROM ONLY audit.function_rule WHERE enabled AND NOT audit.watches_calls()
    UNION ALL
    SELECT DISTINCT format('%s.%I', pronamespace::regnamespace, proname),
        format('function %s replaces an audited one, and has no rule', p.oid::regprocedure),
        'Call audit_add_function, or audit_remove_function to leave it unaudited.'
    FROM ONLY audit.rule_note n JOIN pg_proc p ON p.oid >= 16384 AND strpos(n.name, proname) > 0
    WHERE kind = 'former function' AND audit.signature(p.oid) = n.name
        AND NOT EXISTS (SELECT FROM ONLY audit.function_rule WHERE signature = n.name);

    -- The rest goes by OIDs, which in a copy are another database's until it resumes.
    IF audit.needs_rebase() THEN
        RETURN;
    END IF;
    missing := audit.missing_rules(NULL);
    RETURN QUERY
    SELECT tbl::regclass::text, format('mandatory_models lists it as %s, and it has no mandatory rule', item),
        'The worker adds one when it can lock the table. audit.status says what keeps it from that.'
    FROM jsonb_to_recordset(missing) listed (tbl oid, item text)
    UNION ALL
    SELECT model, 'a column that mask_columns names is recorded in clear',
        'The worker masks it when it can lock the table. So does any change of its rule.'
    FROM audit.lacking_masks()
    UNION ALL
    SELECT * FROM audit.unruled_gaps(ARRAY(
        SELECT oid FROM pg_class WHERE relkind IN ('r', 'p', 'f') AND oid >= 16384
        EXCEPT SELECT part FROM ONLY audit.rule_partition
        EXCEPT SELECT tbl FROM jsonb_to_recordset(missing) listed (tbl oid)
    ));
END $$;
COMMENT ON FUNCTION audit.gaps IS 'The rows of audit.coverage.';

CREATE FUNCTION audit.read_coverage() RETURNS json STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_read_coverage';
COMMENT ON FUNCTION audit.read_coverage IS 'audit.gaps for a reader, who may not read the stored rules.';

CREATE VIEW audit.coverage AS
SELECT model, problem, hint FROM pg_catalog.json_populate_recordset(NULL::audit.gap, audit.read_coverage());
COMMENT ON VIEW audit.coverage IS 'A row for each thing that should be recorded and is not. Empty when all is well.';

CREATE VIEW audit.status AS
WITH trail AS (
    SELECT coalesce((SELECT max(seq) FROM ONLY audit.head), 0) AS head,
        (SELECT max(tx_ts) FROM ONLY audit.head WHERE seq > 0) AS sealed_at,
        (SELECT first_seq - 1 FROM audit.extent) AS before_oldest,
        (SELECT coalesce(sum(count), 0) FROM ONLY audit.pending) AS unsealed
)
SELECT b.backend, b.enabled,
    CASE WHEN b.backend = 'db' THEN head ELSE c.delivered_seq END AS delivered_seq,
    CASE
        WHEN b.backend = 'db' THEN unsealed
        WHEN b.enabled THEN head - coalesce(c.delivered_seq, before_oldest, head) + unsealed
        ELSE greatest(c.until_seq - c.delivered_seq, 0)
    END AS backlog,
    CASE WHEN b.backend = 'db' THEN sealed_at ELSE c.last_success END AS last_success,
    nullif(pg_catalog.concat_ws('; ', b.problem, c.last_error, (
        SELECT 'entry ' || min(seq) || ' stays in the database: a backend has not had it whole'
        FROM ONLY audit.entry WHERE NOT transient AND b.backend = 'db' AND NOT b.enabled
    ), (
        SELECT pg_catalog.string_agg('a former destination: ' || last_error, '; ')
        FROM ONLY audit.cursor WHERE backend = b.backend AND retired_at IS NOT NULL
    )), '') AS last_error,
    (SELECT count(*) FROM audit.coverage) AS uncovered
FROM trail, audit.read_backends() b LEFT JOIN ONLY audit.cursor c ON c.backend = b.backend AND c.retired_at IS NULL;
COMMENT ON VIEW audit.status IS
    'How far each backend has delivered, its backlog and last error, and the rows of coverage.';

CREATE VIEW audit.lags AS
SELECT backend, greatest(pg_catalog.now() - CASE WHEN backlog > 0 THEN coalesce(
    (SELECT tx_ts FROM audit.sealed WHERE seq > coalesce(delivered_seq, 0) ORDER BY seq LIMIT 1),
    (SELECT min(last) FROM (SELECT max(tx_ts) FROM ONLY audit.pending GROUP BY origin, txid) each (last))
) END, '0') AS lag,
    coalesce((notes ->> 'withheld')::bigint, 0) AS withheld, (notes ->> 'first_withheld')::bigint AS first_withheld_seq,
    enabled, delivered_seq, backlog, last_success, last_error, uncovered
FROM audit.status s LEFT JOIN (
    SELECT backend, CASE WHEN bookmark LIKE '{%' THEN bookmark::json END FROM ONLY audit.cursor WHERE retired_at IS NULL
) c (backend, notes) USING (backend);
COMMENT ON VIEW audit.lags IS
    'audit.status, with the age of the oldest entry that each backend lacks, and those that it has had in part.';

CREATE FUNCTION audit.report(gap audit.gap, warn_again bool) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    is_new bool;
BEGIN
    -- An entry would begin the trail, and a dump's own may still be on its way.
    INSERT INTO audit.reported SELECT gap.model, gap.problem
    WHERE EXISTS (SELECT FROM ONLY audit.trail) ON CONFLICT DO NOTHING;
    is_new := FOUND;
    IF is_new THEN
        PERFORM audit.emit('audit', action => 'uncovered', extra_data => to_jsonb(gap));
    END IF;
    IF is_new OR warn_again THEN
        RAISE WARNING USING MESSAGE = format('audit does not cover "%s": %s', gap.model, gap.problem), HINT = gap.hint;
    END IF;
END $$;
COMMENT ON FUNCTION audit.report IS 'Warns of a gap, and writes an entry unless it has had one.';

CREATE FUNCTION audit.report_coverage() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    gaps CONSTANT audit.gap[] := ARRAY(SELECT gap FROM audit.gaps() gap);
BEGIN
    DELETE FROM ONLY audit.reported WHERE (model, problem) NOT IN (SELECT model, problem FROM unnest(gaps));
    PERFORM audit.report(gap, false) FROM unnest(gaps) gap;
END $$;
COMMENT ON FUNCTION audit.report_coverage IS 'For the worker: reports each new row of audit.coverage.';
