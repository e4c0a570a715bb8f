-- What the log's form offers, and why the log may be behind.
SELECT (SELECT json_agg(s ORDER BY model, table_id) FROM (SELECT table_id, model, dropped FROM audit.subjects) s) AS subjects,
    ARRAY(SELECT kind FROM audit.kinds LIMIT 200) AS kinds,
    (SELECT last_error FROM audit.status WHERE backend = 'db') AS trouble
