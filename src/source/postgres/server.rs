//! The server's settings, and the replication slot.

use serde::Deserialize;

use super::Postgres;
use crate::model::position::Lsn;
use crate::model::problem::Problem;
use crate::pg::{Address, Sql};

#[derive(Debug, Deserialize)]
pub struct Server {
    pub major_version: u32,
    wal_level: String,
    standby: bool,
    free_slots: i64,
    synchronous_standbys: String,
    wal_is_capped: bool,
    pub slot: Option<Slot>,
}

#[derive(Debug, Deserialize)]
pub struct Slot {
    /// Whether it uses pgoutput in this database.
    pub suitable: bool,
    /// Whether the server has thrown away log that the slot needs.
    pub lost: bool,
    pub active_pid: Option<i32>,
    /// `None` while it is being created.
    pub confirmed: Option<Lsn>,
}

impl Server {
    pub async fn load(sql: &Sql, slot: &str) -> Result<Server, Problem> {
        const QUERY: &str = "SELECT json_build_object(
            'major_version', current_setting('server_version_num')::int / 10000,
            'wal_level', current_setting('wal_level'),
            'standby', pg_is_in_recovery(),
            'free_slots', current_setting('max_replication_slots')::int - (SELECT count(*) FROM pg_replication_slots),
            'synchronous_standbys', current_setting('synchronous_standby_names'),
            'wal_is_capped', current_setting('max_slot_wal_keep_size') <> '-1',
            'slot', (SELECT json_build_object(
                'suitable', coalesce(plugin = 'pgoutput' AND database = current_database(), false),
                'lost', coalesce(wal_status = 'lost', false) OR to_jsonb(s) ->> 'invalidation_reason' IS NOT NULL,
                'active_pid', active_pid,
                'confirmed', confirmed_flush_lsn - '0/0')
                FROM pg_replication_slots s WHERE slot_name = $1))::text";
        sql.json(QUERY, &[&slot]).await
    }

    /// What stops streaming, whatever the rules are.
    pub fn problems(&self, source: &Postgres) -> Vec<Problem> {
        let mut problems = Vec::from_iter(synchronous_hazard(
            &self.synchronous_standbys,
            &source.database.address,
        ));
        if self.wal_level != "logical" {
            problems.push(Problem::error(
                format!("wal_level is `{}`, and streaming changes needs `logical`", self.wal_level),
                "ALTER SYSTEM SET wal_level = logical; then restart Postgres (on Amazon RDS: rds.logical_replication = 1)",
            ));
        }
        if self.standby {
            problems.push(Problem::error(
                format!("{} is a standby", source.database.address),
                "give the primary as source.url, and list standbys under source.replicas",
            ));
        }
        match &self.slot {
            None if self.free_slots <= 0 => problems.push(Problem::error(
                "every replication slot is in use",
                "drop an unused one (see pg_replication_slots), or raise max_replication_slots and restart Postgres",
            )),
            Some(slot) if !slot.suitable => problems.push(Problem::error(
                format!("slot {} belongs to another database or output plugin", source.slot),
                "choose another name with source.slot",
            )),
            _ => {}
        }
        problems
    }

    pub fn advice(&self) -> Option<Problem> {
        (!self.wal_is_capped).then(|| {
            Problem::warning(
                "max_slot_wal_keep_size is unlimited, so while the daemon is stopped its slot keeps all WAL",
                "cap it, as in ALTER SYSTEM SET max_slot_wal_keep_size = '10GB'; a slot that passes the cap costs one purge of everything",
            )
        })
    }
}

/// As a synchronous standby we would hold every commit until we had purged it, and would not purge
/// it until it was no longer held.
pub fn synchronous_hazard(names: &str, address: &Address) -> Option<Problem> {
    let ours = |name: &str| name == "*" || name.eq_ignore_ascii_case(&address.application_name);
    names.split([',', '(', ')']).any(|name| ours(name.trim().trim_matches('"'))).then(|| {
        Problem::error(
            format!("synchronous_standby_names = '{names}' would make Purgeline a synchronous standby, and commits would wait for it"),
            "list the real standbys by name in that setting",
        )
    })
}

/// Waits for transactions that are under way, and gives the position from which the slot streams.
pub async fn create_slot(sql: &Sql, slot: &str) -> Result<Lsn, Problem> {
    sql.json(
        "SELECT (lsn - '0/0')::text FROM pg_create_logical_replication_slot($1, 'pgoutput')",
        &[&slot],
    )
    .await
}

pub async fn drop_slot(sql: &Sql, slot: &str) -> Result<(), Problem> {
    sql.query(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1",
        &[&slot],
    )
    .await
    .map(drop)
}

/// Polls the slot for a few seconds, until `ready` holds or the slot is gone. Gives the last reading.
pub async fn await_slot(
    sql: &Sql,
    slot: &str,
    ready: impl Fn(&Slot) -> bool,
) -> Result<Option<Slot>, Problem> {
    let mut tries = 0;
    loop {
        let found = Server::load(sql, slot).await?.slot;
        tries += 1;
        if found.as_ref().is_none_or(&ready) || tries > 100 {
            return Ok(found);
        }
        tokio::time::sleep(std::time::Duration::from_millis(tries.min(40))).await;
    }
}
