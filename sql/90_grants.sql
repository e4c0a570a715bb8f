-- Who may use what. An upgrade keeps what users have granted or revoked on existing objects.
DO $$
DECLARE
    readable CONSTANT text[] := '{
        log, sealed, unsealed, head, settings, status, lags, rules, mandatory, functions, chatter, coverage, schemas,
        checks, packed, unpacked, stored, segments, extent, placed, queued, keeping, last_rules, subjects, kinds
    }';
    -- The views, history, time travel, revert and search run with their caller's rights.
    callable CONSTANT text[] := '{
        is_changing, last_verification, lines, read_settings, read_backends, key_of, record_key, key_hash, encode,
        inheritance_note, home, find_function, signature, listings, listed, item_names, mandatory_items, obstacle,
        role_of, changes, entries_of_kind, last_place, table_id_of, key_parts, stay, trace, in_words, summary,
        is_dropped, renamed, key_values, find_eras, eras,
        gap_since, why_rows_unknown, why_no_rebuild, open_rows, unreadable, tree, triggers, route, projected,
        present_rows, moves, merged, rebuild, decode, row_of, refuse_revert, reversal_of, revert_statements, holds,
        check_unchanged, check_exact, rekeyings, last_trace, key_condition, find_key, live_key, places_of,
        open_ends, warn_unreached, warn_of_rekeying,
        changes_among, why_not_from_now, find_row, past_table, table_of_row, has_few_changes, present_key, past_rows,
        blank_row, read_coverage, compare, compare_keyed, compare_keyless, is_stand_in,
        search, find, record_seqs, literal_keys, seq_from, transaction_of, transaction_edge, activity
    }';
    older CONSTANT oid[] := coalesce(nullif(pg_catalog.current_setting('audit_update.objects', true), ''), '{}');
    command text;
BEGIN
    -- First revoke everything on new objects, including what ALTER DEFAULT PRIVILEGES has just granted.
    FOR command IN
        SELECT DISTINCT pg_catalog.format(
            'REVOKE ALL ON %s FROM %s', object, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        )
        FROM (
            SELECT oid, 'SCHEMA audit', nspacl, nspowner FROM pg_catalog.pg_namespace WHERE nspname = 'audit'
            UNION ALL
            SELECT oid, 'TABLE ' || oid::regclass, relacl, relowner
            FROM pg_catalog.pg_class WHERE relnamespace = 'audit'::regnamespace
            UNION ALL
            SELECT oid, 'ROUTINE ' || oid::regprocedure,
                coalesce(proacl, pg_catalog.acldefault('f', proowner)), proowner
            FROM pg_catalog.pg_proc WHERE pronamespace = 'audit'::regnamespace
        ) objects (oid, object, acl, owner), pg_catalog.aclexplode(acl)
        WHERE grantee <> owner AND oid <> ALL (older)
    LOOP
        EXECUTE command;
    END LOOP;

    FOR command IN
        SELECT pg_catalog.format(
            'GRANT %s TO %s', privilege, CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END
        )
        FROM (
            SELECT 'audit'::regnamespace::oid, 'USAGE ON SCHEMA audit', 'audit_user'::regrole::oid
            UNION ALL
            SELECT ('audit.' || name)::regclass::oid, 'SELECT ON audit.' || name, 'audit_user'::regrole::oid
            FROM pg_catalog.unnest(readable) name
            UNION ALL
            SELECT ('audit.' || name)::regproc::oid, 'EXECUTE ON ROUTINE audit.' || name, 'audit_user'::regrole::oid
            FROM pg_catalog.unnest(callable) name
            UNION ALL
            -- pg_dump reads the sequence even with --schema-only.
            SELECT oid, privilege, 'pg_database_owner'::regrole::oid FROM (VALUES
                ('audit'::regnamespace::oid, 'USAGE ON SCHEMA audit'),
                ('audit.table_id'::regclass::oid, 'SELECT ON audit.table_id')
            ) dumped (oid, privilege)
            -- A grant here would make a user's own on the schema count as the extension's, which dumps leave out.
            WHERE NOT EXISTS (
                SELECT FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_init_privs ON objoid = n.oid
                WHERE nspname = 'audit' AND n.oid = ANY (older) AND NOT (nspacl @> initprivs AND initprivs @> nspacl)
            )
            UNION ALL
            -- A table's owner needs it to add a partition. It records nothing for a table that has no rule.
            SELECT 'audit.capture'::regproc::oid, 'EXECUTE ON FUNCTION audit.capture', 0
        ) wanted (oid, privilege, role)
        WHERE oid <> ALL (older) OR NOT EXISTS (
            SELECT FROM pg_catalog.pg_init_privs, pg_catalog.aclexplode(initprivs) WHERE objoid = oid AND grantee = role
        )
    LOOP
        EXECUTE command;
    END LOOP;
END $$;
