//! Reaching Postgres: TLS, logins, and servers that are not fit to stream from.

use std::path::Path;
use std::process::Command;

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

pub fn openssl(folder: &Path, arguments: &str) {
    run(Command::new("openssl").current_dir(folder).args(arguments.split(' ')));
}

/// Makes the authorities `ca` and `other`, and a request for a server certificate.
pub fn authorities(folder: &Path) {
    let key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-384";
    for name in ["ca", "other"] {
        openssl(
            folder,
            &format!("req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.crt"),
        );
    }
    openssl(
        folder,
        "req -nodes -newkey rsa:2048 -subj /CN=localhost -keyout server.key -out server.csr",
    );
    std::fs::write(folder.join("names"), "subjectAltName=DNS:localhost").unwrap();
    give_away(&folder.join("server.key"));
}

pub const SIGN: &str = "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -out server.crt";

/// A server like a hosted one: TLS only, and users who are not superusers.
fn hosted(certificate_command: &str, settings: &str) -> Postgres {
    let postgres = Postgres::create(&installed_postgres());
    authorities(&postgres.data());
    openssl(&postgres.data(), certificate_command);
    postgres.configure(&format!("ssl = on\nssl_ca_file = 'ca.crt'\n{settings}"));
    let rules = "local all all trust\nhostssl all bearer 127.0.0.1/32 cert\nhostssl all all 127.0.0.1/32 md5\nhostnossl all plain 127.0.0.1/32 password";
    std::fs::write(postgres.data().join("pg_hba.conf"), rules).unwrap();
    let postgres = postgres.started();
    postgres.sql(&format!(
        "{ITEMS}; CREATE ROLE ada LOGIN REPLICATION PASSWORD 'p@ss/word'; CREATE ROLE plain LOGIN REPLICATION PASSWORD 'plain';
         CREATE ROLE bearer LOGIN REPLICATION; SET password_encryption = md5; CREATE ROLE legacy LOGIN REPLICATION PASSWORD 'legacy';
         ALTER TABLE items OWNER TO ada; GRANT CREATE ON DATABASE postgres TO ada"
    ));
    postgres
}

const ADA: &str = "ada:p%40ss%2Fword@localhost";

fn url(postgres: &Postgres, login: &str, query: &str) -> String {
    format!(
        "postgres://{login}:{}/postgres?{}",
        postgres.port,
        query.replace("DATA", postgres.data().to_str().unwrap())
    )
}

#[test]
fn every_sslmode_and_login_works_on_every_connection() {
    let postgres = hosted(&format!("{SIGN} -sha384 -extfile names"), "");
    openssl(
        &postgres.data(),
        "req -nodes -newkey rsa:2048 -subj /CN=bearer -keyout client.key -out client.csr",
    );
    openssl(&postgres.data(), &SIGN.replace("server", "client"));
    let rest = format!("{ITEM_RULE}{LOG}");
    let project = Project::new(&url(&postgres, ADA, ""), &rest).set_up();
    std::fs::write(project.path(".pgpass"), "localhost:*:*:ada:p@ss/word").unwrap();
    let by_address = "ada:p%40ss%2Fword@127.0.0.1";
    let working = [
        url(&postgres, ADA, "sslmode=allow"),
        url(&postgres, ADA, "sslmode=require&channel_binding=require"),
        url(
            &postgres,
            by_address,
            "sslmode=verify-ca&sslrootcert=DATA/ca.crt&channel_binding=disable",
        ),
        url(
            &postgres,
            "ada@localhost",
            "sslmode=verify-full&sslrootcert=DATA/ca.crt&channel_binding=require",
        ),
        url(&postgres, "legacy:legacy@localhost", "sslmode=prefer"),
        url(&postgres, "plain:plain@localhost", "sslmode=disable"),
        url(&postgres, "bearer@localhost", "sslcert=DATA/client.crt&sslkey=DATA/client.key"),
        url(&postgres, &format!("legacy:legacy@127.0.0.1:{},localhost", free_port()), ""),
        format!(
            "host={} port={} user=ada dbname=postgres sslmode=require",
            postgres.sockets().display(),
            postgres.port
        ),
    ];
    for (id, url) in (1..).zip(working) {
        project.rewrite(&url, &rest);
        postgres.sql(&insert(id, id));
        assert_eq!(project.once(), [format!("item:{id}")], "{url}");
    }
    for (login, query, message) in [
        (ADA, "sslmode=disable", "pg_hba.conf"),
        (ADA, "sslmode=verify-full", "sslrootcert=PATH"),
        (ADA, "sslmode=require&sslrootcert=DATA/other.crt", "UnknownIssuer"),
        (by_address, "sslmode=verify-full&sslrootcert=DATA/ca.crt", "not valid for name"),
        ("legacy:legacy@localhost", "channel_binding=require", "did not use channel binding"),
        ("ada:hunter2@localhost", "", "correct the user and password"),
        ("legacy@localhost", "", "asks for a password"),
    ] {
        project.rewrite(&url(&postgres, login, query), &rest);
        assert!(
            !project
                .command(&["check"])
                .failed_with(&["p.toml:5: error", message])
                .err
                .contains("hunter2")
        );
    }
}

#[test]
fn the_certificates_of_the_postgres_manual_are_verified() {
    let self_signed = "req -x509 -key server.key -subj /CN=localhost -out server.crt";
    for (command, root, settings) in
        [(SIGN, "ca", "ssl_max_protocol_version = 'TLSv1.2'"), (self_signed, "server", "")]
    {
        let postgres = hosted(command, settings);
        let check = |login, root| {
            Project::new(
                &url(&postgres, login, &format!("sslmode=verify-full&sslrootcert=DATA/{root}.crt")),
                ITEM_RULE,
            )
            .command(&["check"])
        };
        check(ADA, root).succeeded();
        check(ADA, "other").failed_with(&["TLS with Postgres"]);
        check("ada@127.0.0.1", root).failed_with(&["TLS with Postgres"]);
        // An authority with the right name and another key.
        openssl(&postgres.data(), "req -x509 -key other.key -subj /CN=ca -out forged.crt");
        check(ADA, "forged").failed_with(&["TLS with Postgres"]);
    }
}

#[test]
fn an_unfit_server_or_login_is_named_with_its_fix() {
    let mut postgres = Postgres::with(&format!(
        "{ITEMS}; CREATE ROLE app LOGIN; CREATE ROLE reader LOGIN REPLICATION"
    ));
    let fails = |url: &str, command: &[&str], parts: &[&str]| {
        drop(
            Project::new(url, ITEM_RULE)
                .command(command)
                .failed_with(&[&["p.toml:5: error"], parts].concat()),
        )
    };
    let nowhere = format!("postgres://u@127.0.0.1:{}/d", free_port());
    fails(
        &nowhere,
        &["check"],
        &["no answer from Postgres at 127.0.0.1", "check the host and port"],
    );
    fails(&nowhere, &["run", "--once"], &["no answer from Postgres"]);
    fails(&postgres.url_of("app", "postgres"), &["run"], &["ALTER ROLE \"app\" REPLICATION"]);
    fails(
        &postgres.url_of("reader", "postgres"),
        &["setup", "--apply"],
        &["permission denied", "have the owner run the SQL"],
    );
    fails(&postgres.url_of("postgres", "shpo"), &["check"], &["correct the database's name"]);
    fails(&format!("{}?sslmode=require", postgres.url()), &["check"], &["does not offer TLS"]);

    postgres
        .sql("SELECT pg_create_physical_replication_slot('s' || n) FROM generate_series(1, 10) n");
    fails(
        &postgres.url(),
        &["check"],
        &["every replication slot is in use", "max_replication_slots"],
    );
    postgres.stop();
    postgres.configure("wal_level = replica\nsynchronous_standby_names = 'ANY 1 (a, *)'");
    postgres.resume();
    fails(
        &postgres.url(),
        &["check"],
        &["ALTER SYSTEM SET wal_level = logical", "would make Purgeline a synchronous standby"],
    );
}

#[test]
fn a_pooler_is_recognised() {
    let (postgres, folder, port) = (Postgres::with(ITEMS), scratch(), free_port());
    let settings = format!(
        "[databases]\n* = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nauth_type = any\nunix_socket_dir =\n",
        postgres.port
    );
    for extra in ["", "ignore_startup_parameters = replication"] {
        std::fs::write(folder.path().join("ini"), format!("{settings}{extra}")).unwrap();
        let _pooler =
            Process::spawn(unprivileged("pgbouncer").arg(folder.path().join("ini")), Signal::KILL)
                .await_port(port);
        let project =
            Project::new(&format!("postgres://postgres@127.0.0.1:{port}/postgres"), ITEM_RULE);
        project
            .command(&["check"])
            .failed_with(&["connection pooler", "give the URL of Postgres itself"]);
    }
}
