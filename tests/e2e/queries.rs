//! Query rules: exact keys for known cases, lookups under stress, and what `check` and `explain` say.

use crate::support::*;

fn blog() -> (Postgres, Project) {
    let postgres = Postgres::with(include_str!("../../pipelines/blog/schema.sql"));
    let project = Project::blank().env("DATABASE_URL", postgres.url());
    project.write(include_str!("../../pipelines/blog/pipeline.toml"));
    (postgres, project.set_up())
}

fn query(name: &str, sql: &str, key: &str) -> String {
    let params = if sql.contains("$2") {
        "['p', 'q']"
    } else if sql.contains("$1") {
        "['p']"
    } else {
        "[]"
    };
    format!("[queries.{name}]\nsql = '''{sql} '''\nparams = {params}\nkey = '{key}'\n")
}

const TABLES: &str = "CREATE TABLE teams (id int PRIMARY KEY, name text, city text);
    CREATE TABLE players (id int PRIMARY KEY, team_id int, name text, shirt int, tags text[], height real);
    INSERT INTO teams VALUES (1, 'one', 'x'), (2, 'two', 'y');
    INSERT INTO players VALUES (1, 1, 'a', 7, '{}', 1), (2, 1, 'b', 8, '{}', 1), (3, 1, 'c', 9, '{}', 1), (4, 2, 'd', 7, '{}', 1);";
const BY_SHIRT: &str =
    "SELECT p.name, t.name FROM players p JOIN teams t ON t.id = p.team_id WHERE p.shirt = $1";

#[test]
fn the_blog_invalidates_what_changed_and_no_more() {
    let (postgres, project) = blog();
    assert_eq!(project.command(&["check"]).succeeded().err.matches("coarse").count(), 0);
    assert_eq!(
        postgres
            .sql("SELECT string_agg(tablename, ',' ORDER BY tablename) FROM pg_publication_tables"),
        "authors,comments,posts"
    );
    let daemon = project.start();
    for (sql, keys) in [
        (
            "UPDATE authors SET last_seen = now(); UPDATE posts SET title = 'Unseen' WHERE id = 2; INSERT INTO comments VALUES (2, 1, 1, 'spam')",
            &[][..],
        ),
        ("UPDATE posts SET body = 'new' WHERE id = 1", &["post:hello"]),
        ("UPDATE posts SET tags = '{news,pg}' WHERE id = 1", &["tag:news", "tag:pg", "tag:rust"]),
        ("UPDATE authors SET name = 'Renamed' WHERE id = 1", &["post:hello", "profile:ink"]),
        ("UPDATE authors SET name = 'Renamed' WHERE id = 2", &["comments:1", "profile:quill"]),
        (
            "UPDATE posts SET published_at = now() WHERE id = 2",
            &["front-page", "post:draft", "profile:ink", "tag:rust"],
        ),
        (
            "CREATE OR REPLACE VIEW published_posts AS SELECT * FROM posts WHERE id > 1",
            &["front-page", "post:*", "profile:*", "tag:*"],
        ),
        ("UPDATE posts SET body = 'newer'", &["post:draft"]),
    ] {
        assert_eq!(daemon.keys_of(|| postgres.sql(sql)), keys, "{sql}");
    }
}

#[test]
fn explain_shows_the_plan_and_tries_a_change() {
    let (_postgres, project) = blog();
    assert_has(
        &project.command(&["explain"]).succeeded().out,
        &[
            "a response must carry the tags: post:{slug} post:*",
            "watches public.posts (author_id, slug, title, body, published_at)",
            "{tag} from each element of tags",
            "{handle} from lower(handle), by a lookup in public.authors",
        ],
    );
    let tried = project.command(&[
        "explain",
        "--table",
        "posts",
        "--old",
        r#"{"author_id": 1, "tags": ["a b"], "published_at": null}"#,
        "--new",
        r#"{"published_at": "2024-01-01T00:00:00Z"}"#,
    ]);
    assert_has(
        &tried.succeeded().out,
        &["\n  tag:a b\n", "\n  profile:ink\n", "\n  post:* (wide: missing_value)\n"],
    );
    let tried = project.command(&[
        "explain",
        "--table",
        "comments",
        "--new",
        r#"{"post_id": 1, "approved": false}"#,
    ]);
    assert_has(
        &tried.succeeded().out,
        &["rule comments: skipped, as neither row is a row where", "approved = true"],
    );
    project
        .command(&["explain", "--table", "posts", "--new", r#"{"titel": 1}"#])
        .failed_with(&["did you mean `title`?"]);
}

#[test]
fn a_lookup_widens_past_its_cap_its_time_or_its_privileges() {
    let postgres = Postgres::with(&format!("{TABLES} CREATE ROLE daemon LOGIN REPLICATION"));
    let rest = format!(
        "{}max_fan_out = 2\nlookup_timeout = '500ms'\n{LOG}",
        query("q", BY_SHIRT, "q:{p}")
    );
    let project = Project::new(&postgres.url(), &rest).set_up();
    let rename = |team: u32| {
        postgres.sql(&format!("UPDATE teams SET name = name || '!' WHERE id = {team}"));
        project.once()
    };
    assert_eq!((rename(2), rename(1)), (vec!["q:7".to_owned()], vec!["q:*".to_owned()]));
    let mut holder = postgres.client();
    value(&mut holder, "BEGIN; LOCK players");
    assert_eq!(rename(2), ["q:*"]);
    value(&mut holder, "ROLLBACK");

    project.rewrite(&postgres.url_of("daemon", "postgres"), &rest);
    assert_has(&project.command(&["check"]).succeeded().err, &["a lookup fails", "GRANT SELECT"]);
    assert_eq!(rename(2), ["q:*"]);
    postgres.sql("GRANT SELECT ON players TO daemon");
    assert_eq!(rename(2), ["q:7"]);
    postgres.sql("ALTER TABLE players ENABLE ROW LEVEL SECURITY");
    project.once();
    assert_eq!(rename(2), ["q:*"], "a policy that hides every row must not hide the keys");
}

#[test]
fn a_single_table_query_runs_no_sql_for_a_change() {
    let postgres = Postgres::with(&format!("{TABLES} CREATE ROLE daemon LOGIN REPLICATION"));
    let rules =
        query("q", "SELECT name FROM players WHERE team_id = $1 AND shirt > 7", "q:{p}") + LOG;
    let project = Project::new(&postgres.url(), &rules).set_up();
    // This user may not read the table, so any SQL on it would fail and widen.
    project.rewrite(&postgres.url_of("daemon", "postgres"), &rules);
    postgres.sql("UPDATE players SET name = 'z'");
    assert_eq!(project.once(), ["q:1"]);
}

#[test]
fn lists_nulls_and_search_paths() {
    let postgres = Postgres::with(&format!(
        "CREATE SCHEMA league; SET search_path = league; {TABLES} CREATE TABLE public.players (other int)"
    ));
    let rules = [
        query("any", "SELECT name FROM players WHERE id = ANY($1)", "any:{p}"),
        query("has", "SELECT name FROM players WHERE tags @> $1", "has:{p}"),
        query("in", "SELECT name FROM players WHERE shirt IN ($1, $2)", "in:{p}")
            .replace("'q'", "'p'"),
        query(
            "optional",
            "SELECT name FROM players WHERE $1::int IS NULL OR team_id = $1",
            "optional:{p}",
        ),
        query(
            "spelt",
            "SELECT name FROM players WHERE $1::int IS NULL OR team_id = $1",
            "spelt:{p}",
        ) + "null = 'all'\n",
        query(
            "across",
            "SELECT p.name FROM teams t JOIN players p ON p.team_id = t.id WHERE t.id = $1",
            "across:{p}",
        ),
    ];
    let project = Project::ready(
        &postgres,
        &format!("search_path = ['league', 'public']\n{}", rules.concat()),
    );
    postgres.sql("INSERT INTO league.players VALUES (5, 9, 'e', 3, '{x,NULL}')");
    let keys: Vec<String> = project.once().into_iter().filter(|key| key != "optional:9").collect();
    assert_eq!(
        keys,
        ["across:9", "any:5", "has:x", "has:{}", "in:3", "optional:*", "spelt:9", "spelt:all"]
    );
}

#[test]
fn check_says_what_is_coarse_and_what_can_change_unseen() {
    let postgres = Postgres::with(&format!(
        "{TABLES} CREATE FUNCTION city_of(int) RETURNS text LANGUAGE sql AS 'SELECT city FROM teams WHERE id = $1';
         CREATE MATERIALIZED VIEW frozen AS TABLE teams; CREATE TABLE guarded (id int PRIMARY KEY); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
         CREATE VIEW recent AS SELECT id FROM teams WHERE id > extract(day FROM now())"
    ));
    let check = |rule: String| {
        Project::new(&postgres.url(), &format!("{rule}missing_old = 'wide'")).command(&["check"])
    };
    for (sql, warning) in [
        (
            "SELECT name FROM players WHERE shirt < $1",
            "public.players is coarse: changes to it give the wide key, because `shirt < $1` does not give one text for {p}",
        ),
        ("SELECT name FROM players WHERE height = $1", "`height = $1` does not give one text"),
        (
            "SELECT 1 FROM players, teams WHERE shirt = $1",
            "public.teams is coarse: changes to it give the wide key, because no join",
        ),
        ("SELECT * FROM recent WHERE id = $1", "`now` makes the result change"),
        ("SELECT current_date FROM teams WHERE id = $1", "`current_date` makes the result change"),
        ("SELECT city_of(team_id) FROM players WHERE id = $1", "`city_of` is a user function"),
        ("SELECT * FROM guarded WHERE id = $1", "row-level security"),
    ] {
        assert_has(
            &check(query("q", sql, "q:{p}")).succeeded().err,
            &["p.toml:6: warning: rule `q`", warning],
        );
    }
    for (sql, error) in [
        ("SELECT * FROM frozen WHERE id = $1", "public.frozen is a materialized view"),
        ("SELECT nmae FROM players WHERE id = $1", "did you mean `name`?"),
        ("SELECT * FROM palyers WHERE id = $1", "there is no table"),
        ("SELECT city_of($1)", "names no table"),
        ("DELETE FROM players WHERE id = $1", "not one SELECT"),
        (
            "WITH d AS (DELETE FROM players WHERE id = $1 RETURNING id) SELECT * FROM d",
            "writes to the database",
        ),
        ("SELECT * FROM players WHERE id = $1 AND", "p.toml:7: error: queries.q.sql"),
        ("SELECT * FROM players", "{p} is not one of `params`"),
    ] {
        check(query("q", sql, "q:{p}")).failed_with(&[error]);
    }

    let project = Project::ready(
        &postgres,
        &(query("q", "SELECT city_of(team_id) FROM players WHERE id = $1", "q:{p}")
            + "tables = ['teams']"),
    );
    assert!(!project.command(&["check"]).succeeded().err.contains("user function"));
    postgres.sql("UPDATE teams SET city = 'z'");
    assert_eq!(project.once(), ["q:*"]);
}

#[test]
fn unusual_selects_are_accepted_and_never_missed() {
    let postgres = Postgres::with(&format!("{TABLES} CREATE TABLE docs (id int PRIMARY KEY, n int, body text, twice int GENERATED ALWAYS AS (n * 2) STORED);
        ALTER TABLE docs ALTER body SET STORAGE EXTERNAL; INSERT INTO docs VALUES (1, 1, repeat('x', 3000))"));
    let selects = [
        "TABLE players",
        "SELECT to_jsonb(p) FROM players p",
        "SELECT json_agg(p.*) FROM ONLY players p",
        "SELECT xmin FROM players",
        "SELECT p.tags[1], (p).name FROM players p",
        "SELECT tag FROM players, unnest(tags) tag",
        "SELECT x.b FROM players x (a, c, b)",
        "SELECT * FROM teams NATURAL FULL JOIN players",
        "SELECT n FROM generate_series(1, (SELECT max(length(name)) FROM players)) n",
        "SELECT ARRAY(SELECT name FROM players)",
        "(SELECT id FROM players) ORDER BY name LIMIT 1",
        "SELECT count(*) FILTER (WHERE name = 'z'), make_interval(days => 1) FROM players",
        "SELECT id, rank() OVER w FROM players WINDOW w AS (ORDER BY name)",
        "SELECT upper(name) AS shout FROM players GROUP BY shout ORDER BY 1",
        "VALUES ((SELECT min(name) FROM players))",
        "WITH players AS (SELECT name FROM players) SELECT * FROM players FOR SHARE",
        "SELECT id FROM docs WHERE twice = 4",
    ];
    let mut rules: String = selects
        .iter()
        .enumerate()
        .map(|(number, sql)| query(&format!("q{number}"), sql, &format!("q{number:02}")))
        .collect();
    rules += &(query("toast", "SELECT n FROM docs WHERE id = $1 AND body LIKE 'y%'", "toast:{p}")
        + "missing_old = 'wide'\n");
    rules += &query("generated", "SELECT n FROM docs WHERE twice = $1", "generated:{p}");
    let project = Project::ready(&postgres, &rules);
    postgres.sql("UPDATE players SET name = 'z', tags = '{t}' WHERE id = 1; UPDATE docs SET n = 2");
    let expected = (0..selects.len()).map(|number| format!("q{number:02}"));
    assert_eq!(
        project.once(),
        Vec::from_iter(
            ["generated:*".to_owned()].into_iter().chain(expected).chain(["toast:1".to_owned()])
        )
    );
}
