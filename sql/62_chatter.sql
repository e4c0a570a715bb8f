-- Entries in sentences. Values are shown as JSON, so that their text cannot be mistaken for part of the sentence.

CREATE FUNCTION audit.in_words(value jsonb) RETURNS text IMMUTABLE PARALLEL SAFE LANGUAGE sql
RETURN CASE
    WHEN value = 'null' THEN 'nothing'
    WHEN value @> '{"withheld": "size"}' AND value ? 'sha256' THEN 'a value too large to record'
    WHEN pg_catalog.length(value #>> '{}') <= 200 THEN value::text
    ELSE pg_catalog.to_json(pg_catalog.left(value #>> '{}', 200))::text || '...'
END;
COMMENT ON FUNCTION audit.in_words IS 'A value as chatter shows it.';

CREATE FUNCTION audit.summary(login text, method text, action text, old_values jsonb, new_values jsonb)
    RETURNS text STABLE PARALLEL SAFE LANGUAGE sql
RETURN login || ' ' || CASE method
    WHEN 'create' THEN 'created the record'
    WHEN 'unlink' THEN 'deleted the record'
    WHEN 'write' THEN 'changed ' || coalesce((
        SELECT pg_catalog.string_agg(key || CASE
            WHEN value = '"[masked]"' AND value = old_values -> key THEN ' (masked)'
            WHEN value::text = (old_values -> key)::text THEN ''
            ELSE ' from ' || audit.in_words(old_values -> key) || ' to ' || audit.in_words(value)
        END, ', ' ORDER BY key COLLATE pg_catalog."C")
        FROM pg_catalog.jsonb_each(new_values)
    ), 'the record')
    ELSE coalesce(
        ('{
            "enroll": "enrolled", "pause": "paused", "unpause": "unpaused", "exit": "exited", "approve": "approved",
            "reject": "rejected", "submit": "submitted", "upload": "uploaded a file to",
            "download": "downloaded a file of", "preview": "previewed a file of"
        }'::jsonb ->> action) || ' the record',
        'recorded the action ' || pg_catalog.to_json(action)::text
    )
END;
COMMENT ON FUNCTION audit.summary IS 'An entry of a table in one sentence.';

CREATE VIEW audit.chatter AS
SELECT seq, ts, model, res_id, audit.summary(user_login, method, action, old_values, new_values) AS summary
FROM audit.log
WHERE model NOT IN ('audit', 'audit.rule')
    AND table_id = ANY (ARRAY(SELECT table_id FROM ONLY audit.rule WHERE post_to_chatter AND state <> 'removed'))
    AND res_id IS NOT NULL AND (method IN ('create', 'write', 'unlink') OR action IS NOT NULL);
COMMENT ON VIEW audit.chatter IS 'Each record''s thread in sentences, for the tables whose rule has post_to_chatter.';
