-- The chart's bars, from $1 until $2. With no start, it covers up to 30 days. Bars begin on round times.
WITH kept AS (
    SELECT (SELECT tx_ts FROM audit.sealed ORDER BY seq LIMIT 1) AS oldest,
        (SELECT tx_ts + interval '1 microsecond' FROM audit.sealed ORDER BY seq DESC LIMIT 1) AS newest
), period AS (
    SELECT greatest(coalesce($1::text::timestamptz, until - interval '29 days'), least(oldest, until - interval '1 minute'))
        AS since, until
    FROM kept, least($2::text::timestamptz, newest) until WHERE oldest < until
), scale AS (
    SELECT until, step, length,
        CASE WHEN length < '1 day' THEN date_bin(length, since, date_trunc('day', since))
            ELSE date_trunc(split_part(step, ' ', 2), since) END AS since,
        CASE WHEN length < '1 minute' THEN 'HH24:MI:SS' WHEN length < '1 day' THEN 'FMDD Mon HH24:MI'
            ELSE 'FMDD Mon YYYY' END AS pattern
    FROM period, unnest('{1 second, 5 seconds, 15 seconds, 1 minute, 5 minutes, 15 minutes, 1 hour, 6 hours,
        1 day, 1 week, 1 month, 1 year}'::text[]) step, CAST(step AS interval) length
    WHERE since < until AND until - since <= length * 72
    ORDER BY length LIMIT 1
)
SELECT entries, step, to_char(start, pattern) AS label,
    to_char(start, 'YYYY-MM-DD"T"HH24:MI:SS') AS since, to_char(start + length, 'YYYY-MM-DD"T"HH24:MI:SS') AS until
FROM scale, audit.activity(since, until, length)
ORDER BY start
