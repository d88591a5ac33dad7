CREATE TABLE authors (
    id integer PRIMARY KEY,
    handle text NOT NULL UNIQUE,
    name text NOT NULL,
    last_seen timestamptz
);

CREATE TABLE posts (
    id integer PRIMARY KEY,
    author_id integer NOT NULL REFERENCES authors,
    slug text NOT NULL UNIQUE,
    title text NOT NULL,
    body text NOT NULL DEFAULT '',
    tags text[] NOT NULL DEFAULT '{}',
    published_at timestamptz
);

CREATE TABLE comments (
    id integer PRIMARY KEY,
    post_id integer NOT NULL REFERENCES posts ON DELETE CASCADE,
    author_id integer NOT NULL REFERENCES authors,
    body text NOT NULL,
    approved boolean NOT NULL DEFAULT false
);

-- Lookups follow joins, so they need the indexes that the joins do.
CREATE INDEX ON posts (author_id);
CREATE INDEX ON comments (post_id);
CREATE INDEX ON comments (author_id);

CREATE VIEW published_posts AS SELECT * FROM posts WHERE published_at IS NOT NULL;

INSERT INTO authors VALUES (1, 'Ink', 'First Author'), (2, 'quill', 'Second Author');
INSERT INTO posts VALUES
    (1, 1, 'hello', 'Hello', '...', '{news,rust}', '2024-01-01 09:00+00'),
    (2, 1, 'draft', 'Draft', '...', '{rust}', NULL);
INSERT INTO comments VALUES (1, 1, 2, 'Welcome!', true);
