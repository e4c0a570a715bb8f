-- The tables that the setting mandatory_models lists. Each has a rule that records everything, marked by listed_as.

CREATE FUNCTION audit.mandatory_items() RETURNS text[] STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT item
        FROM audit.read_settings(), regexp_matches(value, '(?:"[^"]*"|[^,"])+', 'g') piece,
            btrim(piece[1], E' \t\r\n''') item
        WHERE name = 'mandatory_models' AND item <> ''
    );
END $$;
COMMENT ON FUNCTION audit.mandatory_items IS 'The items of mandatory_models.';

-- A table that is meant and not matched would go unaudited in silence, so an item is read in every likely way.
CREATE FUNCTION audit.readings(item text) RETURNS SETOF text[] IMMUTABLE ROWS 1 LANGUAGE sql AS $$
    SELECT DISTINCT ARRAY(
        SELECT coalesce(
            replace(part[1], '""', '"'), CASE WHEN fold THEN lower(bare COLLATE "C") ELSE bare END
        )::name::text
        FROM regexp_matches(spelling, E'"((?:[^"]|"")*)"|([^."\\s][^."]*)', 'g') part, btrim(part[2]) bare
    )
    FROM unnest(ARRAY[item, regexp_replace(item, '^"([^"]*)"$', E'\\1')]) spelling, unnest(ARRAY[true, false]) fold
$$;
COMMENT ON FUNCTION audit.readings IS 'The names between an item''s dots: as SQL reads them, as written, and unquoted.';

CREATE FUNCTION audit.listed(items text[], schemas text[], names text[]) RETURNS TABLE (place bigint, item text)
STABLE LANGUAGE sql AS $$
    WITH wanted AS MATERIALIZED (
        SELECT item, parts, CASE
            -- An Odoo model or a bare name, which stands for a table in any schema.
            WHEN cardinality(parts) <> 2 OR NOT EXISTS (
                SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                WHERE nspname = parts[1]::name AND relname = parts[2]::name AND relkind IN ('r', 'p')
            ) THEN array_to_string(parts, '_')::name
        END AS model
        FROM unnest(items) item, audit.readings(item) parts
    )
    SELECT place, min(item)
    FROM unnest(schemas, names) WITH ORDINALITY tables (schema, name, place)
    JOIN wanted ON parts IN (ARRAY[schema, name], ARRAY[schema, '*']) OR name = model
    GROUP BY place
$$;
COMMENT ON FUNCTION audit.listed IS 'The places of the tables that items name, each with one such item.';

CREATE FUNCTION audit.may_name(item text, tables oid[]) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, audit.readings(item) parts
        WHERE c.oid = ANY (tables) AND (
            parts::name[] IN (ARRAY[nspname, relname], ARRAY[nspname, '*'])
            OR relname = array_to_string(parts, '_')::name
        )
    )
$$;
COMMENT ON FUNCTION audit.may_name IS 'Whether an item could stand for one of these tables, whatever others there are.';

CREATE FUNCTION audit.listings() RETURNS TABLE (item text, tables regclass[]) STABLE LANGUAGE sql AS $$
    WITH candidates AS MATERIALIZED (
        SELECT array_agg(c.oid::regclass) AS oids, array_agg(nspname::text) AS schemas, array_agg(relname::text) AS names
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relkind IN ('r', 'p') AND audit.obstacle(c.oid) IS NULL
    )
    SELECT DISTINCT given, ARRAY(
        SELECT oids[place]
        FROM candidates, audit.listed(ARRAY[given], schemas COLLATE "default", names COLLATE "default")
        UNION
        SELECT tbl FROM audit.last_rules WHERE listed_as = given AND tbl IS NOT NULL
        ORDER BY 1
    )
    FROM unnest(audit.mandatory_items()) given
$$ SET search_path = pg_catalog, pg_temp SET jit = off;
COMMENT ON FUNCTION audit.listings IS 'The rows of audit.mandatory.';

CREATE VIEW audit.mandatory AS SELECT item, tables FROM audit.listings();
COMMENT ON VIEW audit.mandatory IS 'Each item of mandatory_models, with the tables that it names in this database.';

CREATE FUNCTION audit.note_unmatched() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    items CONSTANT text := (SELECT string_agg(item, ', ' ORDER BY item) FROM audit.listings() WHERE tables = '{}');
BEGIN
    IF items IS NOT NULL THEN
        RAISE NOTICE 'mandatory_models lists what names no table in this database now: %', items
            USING HINT = 'Check the spelling. A table that is made later is audited from its first moment.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.note_unmatched IS 'Tells the caller which items of mandatory_models name no table.';

CREATE FUNCTION audit.mandate(rule audit.rule) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    items text[] := audit.mandatory_items();
BEGIN
    IF items = '{}' THEN
        RETURN NULL;
    -- Else making a table res.partner would release res_partner.
    ELSIF rule.listed_as = ANY (items) THEN
        RETURN rule.listed_as;
    END IF;
    RETURN (SELECT item FROM audit.listed(items, ARRAY[rule.shape ->> 'schema'], ARRAY[rule.shape ->> 'name']));
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.mandate IS 'The item of mandatory_models that holds a rule now, or NULL.';

CREATE FUNCTION audit.refuse_for_mandate(attempt text, model text, item text) RETURNS void LANGUAGE sql AS $$
    SELECT audit.refuse(
        format('cannot %s table "%s"', attempt, model),
        format('Its auditing is mandatory: mandatory_models lists it as %s.', item),
        CASE source
            WHEN 'database' THEN 'Take it off the list with audit_set.'
            WHEN 'environment' THEN 'Take it out of OPENSPP_AUDIT_MANDATORY_MODELS in the server''s environment.'
            ELSE 'Take it out of audit.mandatory_models in the server''s config file.'
        END
    )
    FROM audit.read_settings() WHERE name = 'mandatory_models'
$$;
COMMENT ON FUNCTION audit.refuse_for_mandate IS 'Refuses an attempt on a mandatory table.';

CREATE FUNCTION audit.in_full(rule audit.rule) RETURNS audit.rule IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    rule.state := 'enabled';
    rule.log_create := true;
    rule.log_write := true;
    rule.log_unlink := true;
    rule.fields := NULL;
    rule.exclude := NULL;
    rule.actions := NULL;
    rule.post_to_chatter := coalesce(rule.post_to_chatter, false);
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.in_full IS 'A rule widened to record everything. Its mask stays, so that no secret gets out.';

CREATE FUNCTION audit.refuse_weakening(rule audit.rule) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandate(rule);
    mask text[] := coalesce((audit.rule_of(rule.tbl)).mask, '{}');
BEGIN
    IF item IS NOT NULL AND (rule IS DISTINCT FROM audit.in_full(rule) OR NOT rule.mask <@ mask) THEN
        PERFORM audit.refuse_for_mandate(
            CASE rule.state WHEN 'removed' THEN 'remove' WHEN 'disabled' THEN 'disable' ELSE 'weaken' END
                || ' the rule of',
            rule.model, item
        );
    END IF;
END $$;
COMMENT ON FUNCTION audit.refuse_weakening IS 'Refuses a rule that records less than a mandatory table must.';

CREATE FUNCTION audit.unadopted(tables oid[]) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
    items text[] := audit.mandatory_items();
BEGIN
    IF items = '{}' OR EXISTS (SELECT FROM ONLY audit.awaited) AND NOT EXISTS (SELECT FROM ONLY audit.trail) THEN
        RETURN '[]';
    -- A renamed schema renames all that is in it.
    ELSIF tables IS NULL OR EXISTS (SELECT FROM pg_namespace WHERE oid = ANY (tables)) THEN
        tables := ARRAY(SELECT oid FROM pg_class WHERE relkind IN ('r', 'p'));
    END IF;
    RETURN to_jsonb(ARRAY(
        SELECT jsonb_build_object('tbl', oids[place], 'item', item)
        FROM (
            SELECT array_agg(c.oid) AS oids, array_agg(nspname::text) AS schemas, array_agg(relname::text) AS names
            FROM unnest(tables) t (oid) JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
            WHERE relkind IN ('r', 'p')
        ) candidates, audit.listed(items, schemas COLLATE "default", names COLLATE "default"),
            audit.lineage(oids[place]) line
        WHERE audit.obstacle(oids[place]) IS NULL AND NOT EXISTS (
            SELECT FROM ONLY audit.rule r WHERE tbl = ANY (line) AND listed_as = ANY (items) AND r = audit.in_full(r)
        )
        ORDER BY cardinality(line), oids[place]
    ));
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off;
COMMENT ON FUNCTION audit.unadopted IS 'Those of these tables, or of all, that are listed and lack a mandatory rule.';

CREATE FUNCTION audit.adopt(tbl regclass, item text, mask text[] = NULL) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    relatives regclass[] := audit.ruled_relatives(tbl);
    -- A partition is recorded under the rule above it, so that is the one to hold.
    above regclass := (SELECT relid FROM unnest(audit.lineage(tbl)) relid WHERE relid = ANY (relatives) LIMIT 1);
    rule audit.rule := audit.lock_rule(coalesce(above, tbl));
    below audit.rule;
BEGIN
    IF rule.shape IS NULL THEN
        RETURN;
    ELSIF rule.state = 'removed' THEN
        rule.mask := mask;
    END IF;
    FOR below IN SELECT r.* FROM unnest(audit.ruled_relatives(rule.tbl)) part, audit.lock_rule(part) r LOOP
        rule.mask := nullif(ARRAY(SELECT DISTINCT unnest(rule.mask || below.mask)), '{}');
        below.state := 'removed';
        PERFORM audit.put_rule(below);
    END LOOP;
    rule.listed_as := coalesce(audit.mandate(rule), item);
    PERFORM audit.put_rule(audit.in_full(rule));
    IF EXISTS (SELECT FROM audit.temporary_ties() WHERE rule.shape -> 'oids' ? relation::text) THEN
        RAISE WARNING USING
            MESSAGE = format('mandatory table "%s" depends on a temporary object', rule.model),
            DETAIL = 'The table, or a part of it, will be dropped when the connection that has that object ends.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.adopt IS 'Gives a listed table its mandatory rule, in place of any that its partitions have.';

CREATE FUNCTION audit.apply_mandatory(tables oid[] = NULL, born_with_rows bool = false, mask text[] = NULL) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    listed record;
BEGIN
    FOR listed IN SELECT * FROM jsonb_to_recordset(audit.unadopted(tables)) u (tbl oid, item text) LOOP
        PERFORM audit.adopt(listed.tbl, listed.item, mask);
        IF born_with_rows AND NOT audit.is_empty(listed.tbl) THEN
            PERFORM audit.snapshot(listed.tbl);
        END IF;
    END LOOP;
    IF tables IS NULL THEN
        PERFORM audit.release_unlisted();
    END IF;
END $$;
COMMENT ON FUNCTION audit.apply_mandatory IS
    'Brings the rules of these tables, or of all, in line with mandatory_models.';

CREATE FUNCTION audit.release_unlisted() RETURNS void LANGUAGE sql AS $$
    UPDATE ONLY audit.rule SET listed_as = NULL
    WHERE listed_as IS NOT NULL AND listed_as <> ALL ((SELECT audit.mandatory_items())::text[])
$$;
COMMENT ON FUNCTION audit.release_unlisted IS 'Turns the rules of tables that are no longer listed into ordinary ones.';
