-- For `[state] type = "postgres"`. docs/architecture.md describes what the columns hold.
CREATE SCHEMA IF NOT EXISTS purgeline;

CREATE TABLE IF NOT EXISTS purgeline.state (
    pipeline text PRIMARY KEY,
    holder text NOT NULL,
    lease_until timestamptz NOT NULL,
    saves bigint NOT NULL DEFAULT 0,
    head bytea,
    base text NOT NULL DEFAULT '',
    parts bigint NOT NULL DEFAULT 0,
    covered_us bigint NOT NULL DEFAULT 0,
    settled_us bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 50);

CREATE TABLE IF NOT EXISTS purgeline.sketch (
    pipeline text REFERENCES purgeline.state ON DELETE CASCADE,
    part bigint,
    body bytea NOT NULL,
    PRIMARY KEY (pipeline, part)
);
