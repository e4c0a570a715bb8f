-- Erasure. An entry keeps its header and two salted digests, so it verifies. Without the salt they reveal nothing.

-- Being STABLE, this reads the entries and the head in one snapshot.
CREATE FUNCTION audit.erasable(tbl regclass, res_id anycompatible, OUT seqs bigint[], OUT awaited text) STABLE
    LANGUAGE plpgsql AS $$
BEGIN
    seqs := audit.places_of(tbl, res_id);
    -- A copy that took the table's place has entries of the same record from when it was filled.
    IF pg_typeof(res_id) <> 'audit.log'::regtype THEN
        seqs := ARRAY(
            SELECT unnest(seqs)
            UNION
            SELECT audit.trace(name::integer, audit.key_of(tbl, res_id)) FROM ONLY audit.rule_note
            WHERE (table_id, kind) = (audit.table_id_of(tbl), 'former id')
            ORDER BY 1
        );
    END IF;
    SELECT destination INTO awaited
    FROM (TABLE audit.owed UNION ALL SELECT 'backend "db"', max(seq), NULL FROM ONLY audit.head) destinations
    WHERE EXISTS (SELECT FROM unnest(seqs) seq WHERE seq > after AND seq <= coalesce(through, seq))
    ORDER BY after LIMIT 1;
END $$;
COMMENT ON FUNCTION audit.erasable IS 'A record''s entries, and a backend that has not yet had them all.';

CREATE FUNCTION audit.warn_of_remains(tbl regclass, seqs bigint[]) RETURNS void STABLE LANGUAGE plpgsql AS $$
DECLARE
    ends CONSTANT record := audit.open_ends(seqs);
    part regclass;
BEGIN
    FOR part IN
        SELECT r.tbl FROM audit.last_rules r
        WHERE r.tbl = ANY (ARRAY(SELECT audit.tree($1))) AND r.tbl <> $1
            AND EXISTS (SELECT FROM audit.changes(r.table_id, 0, audit.last_place(), '{create,write,unlink,snapshot}'))
    LOOP
        RAISE WARNING USING
            MESSAGE = format('partition "%s" has entries from before it was attached, which were not reached', part),
            HINT = format('Erase the record there too, with audit_erase(%L, ...).', part);
    END LOOP;
    PERFORM audit.warn_of_rekeying(tbl, seqs);
    IF ends.before IS NULL AND ends.after IS NULL THEN
        RETURN;
    END IF;
    PERFORM audit.warn_unreached(tbl, side, min(blind) || ' for a time')
    FROM unnest(audit.eras(tbl)) era,
        unnest('{earlier,later}'::text[], ARRAY[era.after < ends.before, era.through >= ends.after]) s (side, is_open)
    WHERE unseen AND is_open AND EXISTS (
        SELECT FROM audit.changes(audit.table_id_of(tbl), 0, era.through, '{create,write,unlink,snapshot}')
    )
    GROUP BY side;
END $$;
COMMENT ON FUNCTION audit.warn_of_remains IS 'Warns if a record may have entries under a key that no entry leads to.';

CREATE FUNCTION audit.erase(tbl regclass, res_id anycompatible, reason text) RETURNS bigint LANGUAGE plpgsql AS $$
#variable_conflict use_column
DECLARE
    subject CONSTANT integer := audit.table_id_of(tbl);
    -- Keeps each erase entry small enough for any backend to take it whole.
    batch CONSTANT integer := 300;
    own record;
    erased bigint[];
    total bigint := 0;
BEGIN
    IF num_nulls(res_id) = 1 THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the id must not be null';
    ELSIF coalesce(reason, '') !~ E'\\S' OR length(reason) > 1000 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'an erasure needs a reason of at most 1000 characters',
            HINT = 'Give one that does not name the person, such as the number of the request. It stays in the trail.';
    END IF;

    own := audit.erasable(tbl, res_id);
    IF own.awaited IS NOT NULL THEN
        -- Usually the record was deleted a moment ago.
        PERFORM @extschema@.audit_flush('3 s');
        own := audit.erasable(tbl, res_id);
    END IF;
    IF own.awaited IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s has not yet had all entries of this record of table "%s"', own.awaited, tbl),
            DETAIL = 'Erasing them now would hide a change from it.',
            HINT = 'Commit any change to the record first. audit.status says why a backend is behind.';
    END IF;

    PERFORM audit.warn_of_remains(tbl, own.seqs);
    PERFORM audit.lock_sealed();
    FOR low IN 1 .. cardinality(own.seqs) BY batch LOOP
        WITH changed AS (
            UPDATE ONLY audit.entry e
            SET (key_digest, values_digest) = (SELECT d.* FROM audit.digests(e.seq) d),
                salt = NULL, record = NULL, old_record = NULL, res_id = NULL, old_res_id = NULL,
                context = NULL, old_values = NULL, new_values = NULL, extra_data = NULL
            WHERE seq = ANY (own.seqs[low : low + batch - 1]) AND salt IS NOT NULL
            RETURNING seq
        )
        SELECT array_agg(seq ORDER BY seq) INTO erased FROM changed;
        erased := nullif(ARRAY(
            SELECT unnest(erased) UNION ALL SELECT audit.rewrite_packed(NULL, to_json(own.seqs[low : low + batch - 1]))
            ORDER BY 1
        ), '{}');
        CONTINUE WHEN erased IS NULL;
        PERFORM audit.emit('audit', action => 'erase', table_id => subject,
            extra_data => jsonb_build_object('seqs', erased, 'reason', reason, 'model', tbl));
        total := total + cardinality(erased);
    END LOOP;
    IF total = 0 THEN
        RAISE WARNING USING
            MESSAGE = format('nothing was erased: no entry of table "%s" has this id', tbl),
            HINT = 'If audit.log spells the record''s key in another way, pass one of its rows there as the id.';
    END IF;
    RETURN total;
END $$;
COMMENT ON FUNCTION audit.erase IS 'The body of audit_erase.';

CREATE FUNCTION audit_erase(tbl regclass, res_id anycompatible, reason text) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_manage';
COMMENT ON FUNCTION audit_erase IS 'Removes the key and the values from each entry of one record. Returns how many.';
