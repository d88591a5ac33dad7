-- Optimistic transactions: a browser reads through caches, and the commit checks what it read.
-- Both functions run with the caller's rights.
CREATE SCHEMA IF NOT EXISTS purgeline;

-- Names a row as it is now: SELECT p.*, purgeline.version(p, p.xmin) FROM products p.
-- The text is safe in a header. It shows the table's name and the row's primary key.
CREATE OR REPLACE FUNCTION purgeline.version(item anyelement, writer xid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation regclass := (SELECT typrelid FROM pg_type WHERE oid = pg_typeof(item));
    key jsonb;
BEGIN
    SELECT jsonb_object_agg(a.attname, to_jsonb(item) ->> a.attname) INTO key
    FROM pg_constraint c JOIN pg_attribute a ON a.attrelid = c.conrelid AND a.attnum = ANY (c.conkey)
    WHERE c.conrelid = relation AND c.contype = 'p';
    IF key IS NULL THEN
        RAISE EXCEPTION '% is not a table with a primary key', pg_typeof(item)
            USING ERRCODE = 'invalid_parameter_value', HINT = 'Pass a whole row of such a table.';
    END IF;
    RETURN translate(encode(convert_to(
        jsonb_build_array(relation::text, key, writer::text)::text, 'UTF8'), 'base64'), E'\n', '');
END $$;

-- Locks each row of a read set until the transaction ends, and raises serialization_failure (40001)
-- if one has changed or is gone. The read set comes from a browser, so it may name only `tables`.
CREATE OR REPLACE FUNCTION purgeline.validate(read_set text[], VARIADIC tables regclass[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    item jsonb;
    items jsonb[];
    relation regclass;
    condition text;
    writer text;
BEGIN
    IF read_set IS NULL OR cardinality(read_set) > 1000 THEN
        RAISE EXCEPTION 'a read set is an array of at most 1000 versions' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    BEGIN
        -- One order for everybody, so that two validations cannot deadlock.
        items := ARRAY(SELECT DISTINCT convert_from(decode(version, 'base64'), 'UTF8')::jsonb
                       FROM unnest(read_set) version ORDER BY 1);
    EXCEPTION WHEN data_exception THEN
        RAISE EXCEPTION 'the read set holds something that purgeline.version did not give'
            USING ERRCODE = 'invalid_parameter_value';
    END;
    FOREACH item IN ARRAY items LOOP
        SELECT c.oid, string_agg(format('%I = ($1 ->> %L)::%s', a.attname, a.attname, format_type(a.atttypid, -1)), ' AND ')
        INTO relation, condition
        FROM pg_catalog.pg_class c
        JOIN pg_catalog.pg_constraint k ON k.conrelid = c.oid AND k.contype = 'p'
        JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum = ANY (k.conkey)
        WHERE c.oid = ANY (tables::oid[]) AND format('%s.%I', c.relnamespace::regnamespace, c.relname) = item ->> 0
        GROUP BY c.oid;
        IF relation IS NULL OR item ->> 2 IS NULL THEN
            RAISE EXCEPTION 'the read set names a row outside %', tables
                USING ERRCODE = 'invalid_parameter_value', HINT = 'List every table that the transaction reads.';
        END IF;
        -- A shared lock would deadlock two transactions that go on to update the same row.
        EXECUTE format('SELECT xmin::text FROM %s WHERE %s FOR NO KEY UPDATE', relation, condition)
            INTO writer USING item -> 1;
        IF writer IS DISTINCT FROM item ->> 2 THEN
            RAISE EXCEPTION 'row % of % has changed since it was read', item -> 1, relation
                USING ERRCODE = 'serialization_failure', HINT = 'Read it again, past the caches.';
        END IF;
    END LOOP;
END $$;
