-- Partition trees, read from the catalogs without a lock on any table.

-- pg_partition_tree would lock each partition, and so wait for another connection's DDL.
CREATE FUNCTION audit.tree(tbl regclass) RETURNS SETOF regclass STABLE ROWS 3 LANGUAGE plpgsql AS $$
DECLARE
    level pg_catalog.oid[] := ARRAY[tbl];
BEGIN
    WHILE level <> '{}' LOOP
        RETURN QUERY SELECT unnest(level)::regclass;
        level := ARRAY(
            SELECT inhrelid FROM pg_inherits
            WHERE inhparent = ANY (level) AND (SELECT relispartition FROM pg_class WHERE oid = inhrelid)
        );
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.tree IS 'A table and all its partitions, each after its parent.';

-- pg_partition_ancestors stops at a partition that is being detached, which still has the triggers of its parent.
CREATE FUNCTION audit.lineage(tbl regclass) RETURNS regclass[] STABLE LANGUAGE plpgsql AS $$
DECLARE
    line regclass[] := '{}';
BEGIN
    WHILE tbl IS NOT NULL LOOP
        line := line || tbl;
        tbl := (
            SELECT inhparent FROM pg_inherits
            WHERE inhrelid = tbl AND (SELECT relispartition FROM pg_class WHERE oid = tbl)
        );
    END LOOP;
    RETURN line;
END $$;
COMMENT ON FUNCTION audit.lineage IS 'A table and the partitioned tables above it, nearest first.';

CREATE FUNCTION audit.warn_of_foreign(partitions oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    part regclass;
BEGIN
    FOR part IN SELECT oid FROM pg_class WHERE oid = ANY (partitions) AND relkind = 'f' ORDER BY oid LOOP
        RAISE WARNING USING
            MESSAGE = format('partition "%s" is a foreign table', part),
            DETAIL = 'Only what this database writes to it is recorded, and its table can have no snapshot.',
            HINT = 'Audit its rows where they are stored.';
    END LOOP;
END $$;
COMMENT ON FUNCTION audit.warn_of_foreign IS 'Warns of each of these partitions whose rows are stored elsewhere.';
