-- What `purgeline init` needs to know about every table, as one JSON document.
SELECT json_build_object(
    'database', current_database(),
    'is_logical', current_setting('wal_level') = 'logical',
    'may_create', has_database_privilege(current_database(), 'CREATE'),
    'tables', ARRAY(
        SELECT json_build_object(
            'schema', s.nspname,
            'name', c.relname,
            'sql', format('%I.%I', s.nspname, c.relname),
            'key', key.columns,
            'is_owned', pg_has_role(c.relowner, 'USAGE'),
            'obstacle', CASE
                WHEN c.relkind = 'f' THEN 'it is a foreign table, whose writes are not in this database''s log'
                WHEN c.relkind = 'm' THEN 'it is a materialized view, whose refreshes are not streamed'
                WHEN family.is_unlogged THEN 'it is unlogged, so its writes are not streamed'
                WHEN key.columns IS NULL THEN 'it has no primary key. Add one, or write a rule on columns of your choice'
                WHEN NOT key.is_plain THEN 'its primary key is deferrable or generated, and so cannot identify a changed row'
                WHEN family.lacks_identity THEN 'it or a partition or child has no replica identity. A rule of your own makes `setup` give it one'
            END,
            'references', ARRAY(
                SELECT DISTINCT ON (f.conkey) (
                    SELECT json_agg(json_build_array(a.attname, quote_ident(a.attname)) ORDER BY array_position(f.conkey, a.attnum))
                    FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum = ANY (f.conkey))
                FROM pg_constraint f WHERE f.conrelid = c.oid AND f.contype = 'f' ORDER BY f.conkey))
        FROM pg_class c
        JOIN pg_namespace s ON s.oid = c.relnamespace
        LEFT JOIN LATERAL (
            SELECT json_agg(a.attname ORDER BY k.place) AS columns, bool_and(i.indimmediate AND a.attgenerated = '') AS is_plain
            FROM pg_index i, unnest(i.indkey::int2[]) WITH ORDINALITY k(number, place), pg_attribute a
            WHERE i.indrelid = c.oid AND CASE c.relreplident WHEN 'i' THEN i.indisreplident ELSE i.indisprimary END
                AND k.place <= i.indnkeyatts AND a.attrelid = c.oid AND a.attnum = k.number) key ON true
        LEFT JOIN LATERAL (
            WITH RECURSIVE members(oid) AS (
                SELECT c.oid UNION SELECT h.inhrelid FROM members JOIN pg_inherits h ON h.inhparent = members.oid)
            SELECT bool_or(m.relpersistence <> 'p') AS is_unlogged,
                bool_or(m.relreplident = 'n' OR m.relreplident = 'd' AND NOT EXISTS (
                    SELECT FROM pg_index i WHERE i.indrelid = m.oid AND i.indisprimary)) AS lacks_identity
            FROM members JOIN pg_class m USING (oid)) family ON true
        WHERE c.relkind IN ('r', 'p', 'f', 'm') AND NOT c.relispartition
            AND s.nspname !~ '^(pg_|information_schema$|purgeline$)'
            AND NOT EXISTS (SELECT FROM pg_depend d WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype = 'e')
        ORDER BY s.nspname <> 'public', s.nspname, c.relname))::text
