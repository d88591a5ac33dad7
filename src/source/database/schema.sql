-- Everything about the watched tables, as one JSON document.
-- $1 and $2 are their schemas and names, $3 the publication.
-- It calls no function that locks a table, so it neither waits for DDL nor delays it.
WITH RECURSIVE wanted(oid) AS (
    SELECT c.oid
    FROM unnest($1::text[], $2::text[]) w(schema, name)
    JOIN pg_class c ON c.relname = w.name::name AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
    JOIN pg_namespace s ON s.oid = c.relnamespace
    WHERE CASE WHEN w.schema IS NULL THEN pg_table_is_visible(c.oid) ELSE s.nspname = w.schema END
    UNION
    -- What views read.
    SELECT d.refobjid
    FROM wanted w
    JOIN pg_class v ON v.oid = w.oid AND v.relkind = 'v'
    JOIN pg_rewrite r ON r.ev_class = w.oid AND r.ev_type = '1'
    JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid AND d.refclassid = 'pg_class'::regclass
    JOIN pg_class c ON c.oid = d.refobjid AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
), family(root, oid) AS (
    SELECT oid, oid FROM wanted
    UNION
    SELECT f.root, i.inhrelid FROM family f JOIN pg_inherits i ON i.inhparent = f.oid
), lineage(oid, ancestor) AS (
    SELECT oid, oid FROM family
    UNION
    SELECT l.oid, i.inhparent
    FROM lineage l
    JOIN pg_class c ON c.oid = l.ancestor AND c.relispartition
    JOIN pg_inherits i ON i.inhrelid = l.ancestor
), listing(oid, publication, entry, filtered, listed_columns) AS (
    SELECT l.oid, r.prpubid, r.oid, to_jsonb(r) ->> 'prqual' IS NOT NULL, to_jsonb(r) ->> 'prattrs' IS NOT NULL
    FROM lineage l JOIN pg_publication_rel r ON r.prrelid = l.ancestor
    UNION
    SELECT f.oid, p.oid, p.oid, false, false FROM family f, pg_publication p WHERE p.puballtables
    /* schema publications */
)
SELECT json_build_object(
    'publication', (
        SELECT json_build_object(
            'version', p.oid || '/' || p.xmin,
            'complete', p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate,
            'via_root', p.pubviaroot,
            'generated', coalesce(to_jsonb(p) ->> 'pubgencols' = 's', false),
            'comment', obj_description(p.oid, 'pg_publication'),
            'entries', ARRAY(SELECT r.prrelid::int8 FROM pg_publication_rel r WHERE r.prpubid = p.oid ORDER BY 1))
        FROM pg_publication p WHERE p.pubname = $3),
    'tables', ARRAY(
        SELECT json_build_object(
            'visible', pg_table_is_visible(w.oid),
            'row_security', (SELECT c.relrowsecurity FROM pg_class c WHERE c.oid = w.oid),
            'view_version', (SELECT r.xmin::text FROM pg_rewrite r WHERE r.ev_class = w.oid AND r.ev_type = '1'),
            'view_reads', ARRAY(
                SELECT DISTINCT d.refobjid::int8
                FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
                WHERE r.ev_class = w.oid AND r.ev_type = '1' AND d.refclassid = 'pg_class'::regclass ORDER BY 1),
            'columns', ARRAY(
                SELECT json_build_object(
                    'name', a.attname, 'number', a.attnum, 'generated', a.attgenerated, 'kind', t.kind, 'labels', t.labels,
                    'nullable_with_default', a.atthasdef AND NOT a.attnotnull,
                    'sql_type', format_type(a.atttypid, a.atttypmod),
                    'exact_equality', coalesce(l.collisdeterministic, true),
                    'plain_case', coalesce(CASE l.collname WHEN 'default' THEN (
                        SELECT to_jsonb(d) - 'datname' - 'datacl' FROM pg_database d WHERE d.datname = current_database())
                        ELSE to_jsonb(l) END::text !~* '"(tr|az|lt)[-_"]', true))
                FROM pg_attribute a LEFT JOIN pg_collation l ON l.oid = a.attcollation, LATERAL (
                    -- Looks through domains and arrays to the type that prints the values.
                    WITH RECURSIVE step(oid, modifier, is_array, depth) AS (
                        SELECT a.atttypid, a.atttypmod, false, 0
                        UNION ALL
                        SELECT CASE y.typtype WHEN 'd' THEN y.typbasetype ELSE y.typelem END,
                               CASE y.typtype WHEN 'd' THEN y.typtypmod ELSE step.modifier END,
                               step.is_array OR y.typtype <> 'd', step.depth + 1
                        FROM step JOIN pg_type y ON y.oid = step.oid
                        WHERE y.typtype = 'd' OR y.typinput = 'array_in'::regproc
                    )
                    SELECT CASE WHEN y.typtype = 'e' THEN 'enum'
                                WHEN y.typname = 'citext' THEN 'citext'
                                WHEN y.typnamespace = 'pg_catalog'::regnamespace THEN format_type(y.oid, step.modifier)
                                ELSE 'user type ' || y.oid END
                           || CASE WHEN step.is_array THEN '[]' ELSE '' END AS kind,
                           ARRAY(SELECT e.enumlabel FROM pg_enum e WHERE e.enumtypid = y.oid ORDER BY e.enumsortorder) AS labels
                    FROM step JOIN pg_type y ON y.oid = step.oid ORDER BY step.depth DESC LIMIT 1
                ) t
                WHERE a.attrelid = w.oid AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum),
            'members', ARRAY(
                SELECT json_build_object(
                    'oid', c.oid::int8, 'schema', s.nspname, 'name', c.relname, 'kind', c.relkind,
                    'logged', c.relpersistence = 'p', 'partition', c.relispartition, 'file', c.relfilenode::int8,
                    'attached', ARRAY(SELECT i.xmin::text FROM pg_inherits i WHERE i.inhrelid = c.oid ORDER BY 1),
                    'column_versions', ARRAY(SELECT a.xmin::text FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 ORDER BY a.attnum),
                    'full_identity', c.relreplident = 'f',
                    'identity', ARRAY(
                        SELECT a.attname
                        FROM pg_index i JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
                        WHERE i.indrelid = c.oid AND i.indimmediate AND i.indisvalid
                          AND CASE c.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END
                        ORDER BY a.attnum),
                    'listings', ARRAY(
                        SELECT json_build_object(
                            'publication', p.pubname, 'entry', l.entry::int8, 'filtered', l.filtered, 'listed_columns', l.listed_columns,
                            'updates', p.pubupdate OR p.pubdelete, 'generated', coalesce(to_jsonb(p) ->> 'pubgencols' = 's', false))
                        FROM listing l JOIN pg_publication p ON p.oid = l.publication
                        WHERE l.oid = c.oid ORDER BY l.entry))
                FROM family f JOIN pg_class c ON c.oid = f.oid JOIN pg_namespace s ON s.oid = c.relnamespace
                WHERE f.root = w.oid ORDER BY c.oid <> w.oid, c.oid))
        FROM wanted w ORDER BY w.oid)
)::text
