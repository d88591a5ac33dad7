use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use postgres::{Client, NoTls, SimpleQueryMessage};

use super::*;

pub struct Postgres {
    pub process: Option<Process>,
    pub port: u16,
    bin: PathBuf,
    folder: tempfile::TempDir,
}

pub fn installed_postgres() -> PathBuf {
    std::env::var("PURGELINE_POSTGRES").unwrap_or("/usr/lib/postgresql/15/bin".into()).into()
}

impl Postgres {
    pub fn start() -> Postgres {
        Postgres::create(&installed_postgres()).started()
    }

    pub fn with(sql: &str) -> Postgres {
        let postgres = Postgres::start();
        postgres.sql(sql);
        postgres
    }

    pub fn version(major: u32) -> Postgres {
        Postgres::create(&tool(&format!("postgres-{major}/native/bin"))).started()
    }

    /// A cluster that is not running yet, copied from one that `initdb` made once.
    pub fn create(bin: &Path) -> Postgres {
        static TEMPLATES: Mutex<BTreeMap<PathBuf, PathBuf>> = Mutex::new(BTreeMap::new());
        let postgres =
            Postgres { process: None, port: free_port(), bin: bin.into(), folder: scratch() };
        let mut templates = TEMPLATES.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        match templates.get(bin) {
            Some(template) => {
                drop(run(Command::new("cp").arg("-a").arg(template).arg(postgres.data())))
            }
            None => {
                postgres.initialise();
                let template = Path::new(env!("CARGO_TARGET_TMPDIR"))
                    .join(format!("cluster-{}", templates.len()));
                let _ = std::fs::remove_dir_all(&template);
                run(Command::new("cp").arg("-a").arg(postgres.data()).arg(&template));
                templates.insert(bin.into(), template);
            }
        }
        postgres
    }

    pub fn initialise(&self) {
        let _ = std::fs::remove_dir_all(self.data());
        let options = [
            "-U",
            "postgres",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
            "--wal-segsize=1",
        ];
        run(unprivileged(self.bin.join("initdb")).args(options).arg(self.data()));
        self.configure("wal_level = logical\nfsync = off\nshared_buffers = 16MB\nlisten_addresses = '127.0.0.1'\nautovacuum = off");
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn sockets(&self) -> &Path {
        self.folder.path()
    }

    pub fn configure(&self, lines: &str) {
        writeln!(
            std::fs::File::options()
                .append(true)
                .open(self.data().join("postgresql.conf"))
                .unwrap(),
            "{lines}"
        )
        .unwrap();
    }

    pub fn started(mut self) -> Postgres {
        self.resume();
        self
    }

    pub fn resume(&mut self) {
        let mut command = unprivileged(self.bin.join("postgres"));
        command
            .arg("-D")
            .arg(self.data())
            .arg("-k")
            .arg(self.sockets())
            .args(["-p", &self.port.to_string()]);
        self.process = Some(Process::spawn(&mut command, Signal::QUIT));
        wait_until("Postgres to start", || self.connect("postgres").is_ok());
    }

    /// A fast shutdown, which waits for replication clients.
    pub fn stop(&mut self) {
        let mut process = self.process.take().unwrap();
        process.signal(Signal::INT);
        assert_eq!(process.exit_code(), Some(0));
    }

    /// An immediate shutdown, after which the next start recovers.
    pub fn crash(&mut self) {
        self.process = None;
    }

    /// A copy of the files, slots included, that is not running yet. It restarts this server.
    pub fn copy(&mut self) -> Postgres {
        let copy =
            Postgres { process: None, port: free_port(), bin: self.bin.clone(), folder: scratch() };
        self.stop();
        run(Command::new("cp").arg("-a").arg(self.data()).arg(copy.data()));
        self.resume();
        copy
    }

    /// A running standby with a slot of its own, for versions that come without `pg_basebackup`.
    pub fn cold_standby(&mut self) -> Postgres {
        let standby = self.copy();
        self.sql("SELECT pg_create_physical_replication_slot('standby', true)");
        std::fs::write(standby.data().join("standby.signal"), "").unwrap();
        give_away(&standby.data().join("standby.signal"));
        standby.configure(&format!(
            "primary_conninfo = '{}'\nprimary_slot_name = standby\nhot_standby_feedback = on",
            self.url()
        ));
        standby.started()
    }

    /// A physical standby that is not running yet.
    pub fn standby(&self) -> Postgres {
        let standby =
            Postgres { process: None, port: free_port(), bin: self.bin.clone(), folder: scratch() };
        let options = ["-R", "-c", "fast", "--no-sync", "--no-manifest", "-d", &self.url(), "-D"];
        run(unprivileged(installed_postgres().join("pg_basebackup"))
            .args(options)
            .arg(standby.data()));
        standby
    }

    pub fn url(&self) -> String {
        self.url_of("postgres", "postgres")
    }

    pub fn url_of(&self, login: &str, database: &str) -> String {
        format!("postgres://{login}@127.0.0.1:{}/{database}", self.port)
    }

    pub fn connect(&self, database: &str) -> Result<Client, postgres::Error> {
        Client::connect(
            &format!(
                "host={} port={} user=postgres dbname={database}",
                self.sockets().display(),
                self.port
            ),
            NoTls,
        )
    }

    pub fn client(&self) -> Client {
        self.connect("postgres").unwrap()
    }

    /// Runs statements in one transaction, and gives the first column of the last row.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        value(&mut self.client(), statements)
    }

    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
        wait_until("the setting to apply", || self.sql(&format!("SHOW {name}")) == value);
    }

    #[track_caller]
    pub fn await_true(&self, query: &str) {
        wait_until(query, || self.sql(query) == "t");
    }

    pub fn lsn(&self) -> String {
        self.sql("SELECT pg_current_wal_flush_lsn()")
    }

    pub fn has_confirmed(&self, lsn: &str) -> bool {
        self.sql(&format!(
            "SELECT bool_and(confirmed_flush_lsn >= '{lsn}') FROM pg_replication_slots"
        )) == "t"
    }

    #[track_caller]
    pub fn await_acknowledged(&self) {
        let lsn = self.lsn();
        wait_until("the slot to advance", || self.has_confirmed(&lsn));
    }
}

#[track_caller]
pub fn value(client: &mut Client, statements: &str) -> String {
    let messages =
        client.simple_query(statements).unwrap_or_else(|error| panic!("{statements}: {error:?}"));
    let values = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or_default().to_owned()),
        _ => None,
    });
    values.last().unwrap_or_default()
}
