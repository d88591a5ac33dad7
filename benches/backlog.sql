-- Makes :changes changes to `items`: 60% inserts, 30% updates and 10% deletes, :rows to a transaction.
SET synchronous_commit = off;
CREATE OR REPLACE PROCEDURE fill(changes int, step int) LANGUAGE plpgsql AS $$
DECLARE
    base bigint := (SELECT coalesce(max(id), 0) FROM items);
BEGIN
    FOR block IN 1..changes / 1000 LOOP
        FOR low IN base + 1..base + 600 BY step LOOP
            INSERT INTO items
            SELECT n, n % 1000, 'user' || n || '@example.com', md5(n::text), n % 10000 / 100.0, true, now(), repeat(md5((-n)::text), 3)
            FROM generate_series(low, low + step - 1) n;
            COMMIT;
        END LOOP;
        FOR low IN base + 1..base + 300 BY step LOOP
            UPDATE items SET price = price + 1, updated_at = now() WHERE id BETWEEN low AND low + step - 1;
            COMMIT;
        END LOOP;
        FOR low IN base + 301..base + 400 BY step LOOP
            DELETE FROM items WHERE id BETWEEN low AND low + step - 1;
            COMMIT;
        END LOOP;
        base := base + 600;
    END LOOP;
END $$;
SET enable_seqscan = off;
CALL fill(:changes, :rows);
SET synchronous_commit = on;
VACUUM ANALYZE items;
CHECKPOINT;
