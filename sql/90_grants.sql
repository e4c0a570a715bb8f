-- Who may use what. First all is taken back, also what ALTER DEFAULT PRIVILEGES has just handed out.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT object, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM (
            SELECT 'SCHEMA audit', nspacl, nspowner FROM pg_catalog.pg_namespace WHERE nspname = 'audit'
            UNION ALL
            SELECT 'TABLE ' || oid::regclass, relacl, relowner
            FROM pg_catalog.pg_class WHERE relnamespace = 'audit'::regnamespace
            UNION ALL
            SELECT 'ROUTINE ' || oid::regprocedure, coalesce(proacl, pg_catalog.acldefault('f', proowner)), proowner
            FROM pg_catalog.pg_proc WHERE pronamespace = 'audit'::regnamespace
        ) objects (object, acl, owner), pg_catalog.aclexplode(acl)
        WHERE grantee <> owner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', granted.object, granted.grantee);
    END LOOP;
END $$;

-- A table's owner needs it to add a partition. It records nothing for a table that has no rule.
GRANT EXECUTE ON FUNCTION audit.capture TO PUBLIC;

GRANT USAGE ON SCHEMA audit TO audit_user;
GRANT SELECT ON audit.log, audit.sealed, audit.unsealed, audit.head, audit.settings, audit.status TO audit_user;
GRANT EXECUTE ON FUNCTION audit.lines, audit.read_settings, audit.read_backends, audit.key_of, audit.record_key,
    audit.encode TO audit_user;

GRANT SELECT ON audit.rules, audit.mandatory TO audit_user;
GRANT EXECUTE ON FUNCTION audit.inheritance_note, audit.home, audit.listings TO audit_user;

-- History runs with its caller's rights.
GRANT SELECT ON audit.placed, audit.queued, audit.keeping, audit.last_rules, audit.chatter TO audit_user;
GRANT EXECUTE ON FUNCTION
    audit.role_of, audit.changes, audit.entries_of_kind, audit.last_place, audit.table_id_of, audit.key_parts,
    audit.stay, audit.trace, audit.in_words, audit.summary, audit.is_dropped, audit.texts, audit.present_names,
    audit.renamed, audit.key_values, audit.under_rule, audit.before_ddl, audit.present_era, audit.fits, audit.eras,
    audit.gap_since, audit.doubt, audit.hindrance, audit.unreadable, audit.tree, audit.triggers, audit.route,
    audit.projected, audit.moves, audit.merged, audit.replay, audit.decode, audit.row_of, audit.refuse_revert,
    audit.reversal_of, audit.revert_statements, audit.holds, audit.check_unchanged, audit.check_exact,
    audit.rekeyings, audit.last_trace, audit.blank_row, audit.own_rows, audit.key_condition, audit.live_key,
    audit.places_of, audit.open_ends, audit.warn_unreached, audit.warn_of_rekeying
TO audit_user;

GRANT SELECT ON audit.subjects, audit.kinds TO audit_user;
GRANT EXECUTE ON FUNCTION audit.search, audit.find, audit.record_seqs, audit.literal_keys, audit.seq_from,
    audit.transaction_of, audit.transaction_edge, audit.activity TO audit_user;

GRANT SELECT ON audit.functions TO audit_user;
GRANT EXECUTE ON FUNCTION audit.find_function, audit.signature TO audit_user;
