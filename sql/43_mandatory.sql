-- The tables that the setting mandatory_models lists. Each has a rule that records everything, marked by listed_as.

CREATE FUNCTION audit.mandatory_items() RETURNS text[] STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'audit_mandatory_items';
COMMENT ON FUNCTION audit.mandatory_items IS 'The items of mandatory_models. An exception starts with "!".';

CREATE FUNCTION audit.item_names(item text) RETURNS TABLE (schema text, name text, model text) IMMUTABLE STRICT ROWS 1
    LANGUAGE c AS 'MODULE_PATHNAME', 'audit_item_names';
COMMENT ON FUNCTION audit.item_names IS 'What an item may name: a schema and a table, or an Odoo model''s table.';

CREATE FUNCTION audit.listed(items text[], schemas text[], names text[]) RETURNS TABLE (place bigint, item text)
STABLE LANGUAGE sql AS $$
    WITH wanted AS MATERIALIZED (
        SELECT item, i.schema::name, i.name::name, CASE
            -- An Odoo model or a bare name, which stands for a table in any schema.
            WHEN NOT EXISTS (
                SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                WHERE nspname = i.schema::name AND relname = i.name::name AND relkind IN ('r', 'p')
            ) THEN model::name
        END AS model
        FROM unnest(items) item, audit.item_names(item) i
    )
    SELECT place, min(item)
    FROM unnest(schemas, names) WITH ORDINALITY t (schema, name, place)
    JOIN wanted w ON w.schema = t.schema::name AND w.name IN (t.name::name, '*') OR model = t.name::name
    GROUP BY place HAVING NOT bool_or(starts_with(item, '!'))
$$;
COMMENT ON FUNCTION audit.listed IS 'The array position of each table that the items list, with one item that does.';

CREATE FUNCTION audit.is_excepted(schema text, name text) RETURNS bool STABLE LANGUAGE plpgsql AS $$
DECLARE
    items CONSTANT text[] := audit.mandatory_items();
BEGIN
    IF strpos(items::text, '!') = 0 THEN
        RETURN false;
    END IF;
    RETURN EXISTS (
        SELECT FROM audit.listed(
            ARRAY(SELECT ltrim(item, '!') FROM unnest(items) item WHERE starts_with(item, '!')),
            ARRAY[schema], ARRAY[name]
        )
    );
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.is_excepted IS 'Whether an exception in mandatory_models names this table.';

CREATE FUNCTION audit.may_name(item text, tables oid[]) RETURNS bool STABLE LANGUAGE sql AS $$
    SELECT EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, audit.item_names(item) i
        WHERE c.oid = ANY (tables)
            AND (i.schema::name = nspname AND i.name::name IN (relname, '*') OR model::name = relname)
    )
$$;
COMMENT ON FUNCTION audit.may_name IS 'Whether an item could name one of these tables, ignoring all other tables.';

CREATE FUNCTION audit.item_for(rule audit.rule_row) RETURNS text STABLE LANGUAGE plpgsql AS $$
DECLARE
    items CONSTANT text[] := audit.mandatory_items();
BEGIN
    IF audit.is_excepted(rule.shape ->> 'schema', rule.shape ->> 'name') THEN
        RETURN NULL;
    ELSIF audit.may_name(rule.listed_as, ARRAY[rule.tbl]) THEN
        RETURN rule.listed_as;
    END IF;
    RETURN coalesce(
        (SELECT item FROM audit.listed(items, ARRAY[rule.shape ->> 'schema'], ARRAY[rule.shape ->> 'name'])),
        (SELECT rule.listed_as WHERE audit.may_name(rule.listed_as, ARRAY(SELECT audit.tree(rule.tbl)))),
        (SELECT min(listed_as) FROM pg_inherits JOIN ONLY audit.rule r ON r.tbl = inhparent WHERE inhrelid = rule.tbl)
    );
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.item_for IS 'The item that keeps a table mandatory once its name or relatives have changed.';

CREATE FUNCTION audit.listings() RETURNS TABLE (item text, tables regclass[]) STABLE LANGUAGE sql AS $$
    WITH candidates AS MATERIALIZED (
        SELECT array_agg(c.oid::regclass) AS oids, array_agg(nspname::text) AS schemas,
            array_agg(relname::text) AS names
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relkind IN ('r', 'p') AND audit.obstacle(c.oid) IS NULL
    )
    SELECT DISTINCT given, ARRAY(
        SELECT oids[place]
        FROM candidates, audit.listed(
            ltrim(given, '!') || ARRAY(
                SELECT other FROM unnest(audit.mandatory_items()) other
                WHERE starts_with(other, '!') AND NOT starts_with(given, '!')
            ),
            schemas COLLATE "default", names COLLATE "default"
        )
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
            USING HINT = 'Check the spelling: * stands only for a whole name. An item also applies to later tables.';
    END IF;
END $$;
COMMENT ON FUNCTION audit.note_unmatched IS 'Tells the caller which items of mandatory_models name no table.';

CREATE FUNCTION audit.mandatory_item_of(rule audit.rule_row) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    items text[] := audit.mandatory_items();
BEGIN
    IF items = '{}' OR audit.is_excepted(rule.shape ->> 'schema', rule.shape ->> 'name') THEN
        RETURN NULL;
    -- Keep the earlier match. Otherwise creating a table res.partner would end the mandatory rule of res_partner.
    ELSIF rule.listed_as = ANY (items) THEN
        RETURN rule.listed_as;
    END IF;
    RETURN (SELECT item FROM audit.listed(items, ARRAY[rule.shape ->> 'schema'], ARRAY[rule.shape ->> 'name']));
END $$ SET plan_cache_mode = force_generic_plan;
COMMENT ON FUNCTION audit.mandatory_item_of IS 'The item of mandatory_models that applies to a rule now, or NULL.';

CREATE FUNCTION audit.refuse_for_mandate(attempt text, model text, item text) RETURNS void LANGUAGE sql AS $$
    SELECT audit.refuse(
        format('cannot %s table "%s"', attempt, model),
        format('Its auditing is mandatory: mandatory_models lists it as %s.', item),
        CASE source
            WHEN 'database' THEN 'Take it off the list with audit_set'
            WHEN 'environment' THEN 'Take it out of OPENSPP_AUDIT_MANDATORY_MODELS in the server''s environment'
            ELSE 'Take it out of audit.mandatory_models in the server''s config file'
        END || format(', or add the exception !%s there.', model)
    )
    FROM audit.read_settings() WHERE name = 'mandatory_models'
$$;
COMMENT ON FUNCTION audit.refuse_for_mandate IS 'Refuses an attempt on a mandatory table.';

CREATE FUNCTION audit.widened(rule audit.rule_row) RETURNS audit.rule_row IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    rule.state := 'enabled';
    rule.options := audit.widest_options(rule.options);
    RETURN rule;
END $$;
COMMENT ON FUNCTION audit.widened IS 'A rule widened to record everything. Its mask stays, so that no secret gets out.';

CREATE FUNCTION audit.refuse_weakening(rule audit.rule_row) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item text := audit.mandatory_item_of(rule);
    mask text[] := audit.mask_of(audit.rule_of(rule.tbl));
BEGIN
    IF item IS NOT NULL AND (rule IS DISTINCT FROM audit.widened(rule) OR NOT audit.mask_of(rule) <@ mask) THEN
        PERFORM audit.refuse_for_mandate(
            CASE rule.state WHEN 'removed' THEN 'remove' WHEN 'disabled' THEN 'disable' ELSE 'weaken' END
                || ' the rule of',
            rule.model, item
        );
    END IF;
END $$;
COMMENT ON FUNCTION audit.refuse_weakening IS 'Refuses a rule that records less than a mandatory table must.';

CREATE FUNCTION audit.missing_rules(tables oid[]) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
    items text[] := audit.mandatory_items();
BEGIN
    IF items = '{}' THEN
        RETURN '[]';
    ELSIF tables IS NULL THEN
        tables := ARRAY(SELECT oid FROM pg_class WHERE relkind IN ('r', 'p'));
    END IF;
    RETURN to_jsonb(ARRAY(
        SELECT jsonb_build_object('tbl', wanted, 'item', min(item))
        FROM (
            SELECT oids[place], item
            FROM (
                SELECT array_agg(c.oid) AS oids, array_agg(nspname::text) AS schemas, array_agg(relname::text) AS names
                FROM unnest(tables) t (oid) JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
                WHERE relkind IN ('r', 'p')
            ) candidates, audit.listed(items, schemas COLLATE "default", names COLLATE "default")
            UNION ALL
            -- A write to a mandatory table can reach the rows of one that inherits from it.
            SELECT inhrelid, listed_as FROM pg_inherits JOIN ONLY audit.rule ON tbl = inhparent
            WHERE inhrelid = ANY (tables) AND listed_as = ANY (items)
                AND NOT (SELECT relispartition FROM pg_class WHERE oid = inhrelid)
        ) listed (wanted, item), audit.lineage(wanted) line
        WHERE audit.obstacle(wanted) IS NULL AND NOT EXISTS (
            SELECT FROM audit.rule_row r WHERE tbl = ANY (line) AND listed_as = ANY (items) AND r = audit.widened(r)
        ) AND NOT EXISTS (
            SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE c.oid = ANY (line) AND audit.is_excepted(nspname, relname)
        )
        GROUP BY wanted, line ORDER BY cardinality(line), wanted
    ));
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off;
COMMENT ON FUNCTION audit.missing_rules IS 'The listed tables among these (NULL: all) that lack a mandatory rule.';

-- The server drops all that depends on a temporary object when its connection ends, and nothing can refuse that.
CREATE FUNCTION audit.temporary_ties() RETURNS TABLE (relation oid, is_recent bool) STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE doomed (class, object, part, is_new) AS (
        SELECT tableoid, oid, 0, false FROM pg_namespace WHERE starts_with(nspname, 'pg_temp_')
        UNION
        SELECT next.class, next.object, next.part, is_new OR age(next.xmin) <= 0
        FROM doomed, LATERAL (
            SELECT classid, objid, objsubid, xmin FROM pg_depend
            WHERE (refclassid, refobjid) = (class, object) AND part IN (0, refobjsubid)
            UNION ALL
            -- Dropping an internal part, such as a column's expression or a partition key, drops its owner too.
            SELECT refclassid, refobjid, refobjsubid, xmin FROM pg_depend
            WHERE (classid, objid, deptype) = (class, object, 'i') AND part IN (0, objsubid)
        ) next (class, object, part, xmin)
    )
    SELECT loser, bool_or(is_new)
    FROM doomed, LATERAL (
        SELECT object WHERE class = 'pg_class'::regclass
        UNION ALL
        SELECT conrelid FROM pg_constraint WHERE (tableoid, oid, contype) = (class, object, 'p')
        UNION ALL
        SELECT tgrelid FROM pg_trigger WHERE (tableoid, oid, tgfoid) = (class, object, 'audit.capture'::regproc)
    ) losers (loser)
    GROUP BY loser;
END $$ SET plan_cache_mode = force_generic_plan SET enable_seqscan = off;
COMMENT ON FUNCTION audit.temporary_ties IS
    'Relations whose column, key or audit trigger depends on a temporary object. is_recent: since this transaction.';

CREATE FUNCTION audit.adopt(tbl regclass, item text, mask text[] = NULL) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    relatives regclass[] := audit.ruled_relatives(tbl);
    -- A partition is recorded under its ancestor's rule, so that rule becomes the mandatory one.
    above regclass := (SELECT relid FROM unnest(audit.lineage(tbl)) relid WHERE relid = ANY (relatives) LIMIT 1);
    rule audit.rule_row := audit.lock_rule(coalesce(above, tbl));
    below audit.rule_row;
    parent audit.rule_row;
BEGIN
    IF rule.shape IS NULL THEN
        RETURN;
    ELSIF rule.state = 'removed' THEN
        rule := audit.with_mask(rule, mask);
    END IF;
    FOR parent IN
        SELECT r.* FROM pg_inherits JOIN audit.rule_row r ON r.tbl = inhparent
        WHERE inhrelid = rule.tbl AND r.listed_as IS NOT NULL
    LOOP
        rule := audit.also_masking(rule, audit.mask_of(parent));
    END LOOP;
    FOR below IN SELECT r.* FROM unnest(audit.ruled_relatives(rule.tbl)) part, audit.lock_rule(part) r LOOP
        rule := audit.with_mask(rule, ARRAY(SELECT DISTINCT unnest(audit.mask_of(rule) || audit.mask_of(below))));
        below.state := 'removed';
        PERFORM audit.put_rule(below);
    END LOOP;
    rule.listed_as := coalesce(audit.mandatory_item_of(rule), item);
    rule.table_id := audit.put_rule(audit.widened(rule));
    PERFORM audit.add_note(rule.table_id, 'loose') WHERE parent.tbl IS NOT NULL;
    PERFORM audit.apply_mandatory(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = rule.tbl))
    FROM pg_class WHERE oid = rule.tbl AND relkind = 'r' AND relhassubclass;
    IF EXISTS (SELECT FROM audit.temporary_ties(), audit.rules_on(ARRAY[relation]) r WHERE r.tbl = rule.tbl) THEN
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
    FOR listed IN SELECT * FROM jsonb_to_recordset(audit.missing_rules(tables)) u (tbl oid, item text) LOOP
        PERFORM audit.adopt(listed.tbl, listed.item, mask);
        IF born_with_rows AND NOT audit.is_empty(listed.tbl) THEN
            PERFORM audit.snapshot(listed.tbl);
        END IF;
    END LOOP;
    IF tables IS NULL THEN
        PERFORM audit.release_unlisted();
    END IF;
END $$;
COMMENT ON FUNCTION audit.apply_mandatory IS 'Makes the rules of these tables (NULL: all) match mandatory_models.';

CREATE FUNCTION audit.release_unlisted() RETURNS void LANGUAGE sql AS $$
    UPDATE ONLY audit.rule SET listed_as = NULL
    WHERE listed_as IS NOT NULL AND (
        listed_as <> ALL ((SELECT audit.mandatory_items())::text[])
            OR audit.is_excepted(shape ->> 'schema', shape ->> 'name')
    )
$$;
COMMENT ON FUNCTION audit.release_unlisted IS 'Turns the rules of tables that are no longer listed into ordinary ones.';
