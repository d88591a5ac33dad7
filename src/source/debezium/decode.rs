//! Turns Debezium records into stale keys. No I/O happens here.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::avro::{self, AvroSchema};
use super::event::{Envelope, Object, Origin, Text};
use super::schema::{Encoding, RowSchema, row_schema};
use super::tables::Declarations;
use super::value;
use crate::model::catalog::{Catalog, TableName};
use crate::model::change::{Cell, Change};
use crate::model::value::Kind;
use crate::rules::{Cause, Plan, Rules, Stale};
use crate::source::database::schema::Schema;

/// Each cache is emptied when it reaches this size, and refills as records come.
const MAX_CACHED: usize = 1024;

pub struct Record<'a> {
    pub topic: &'a str,
    pub partition: i32,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
}

/// How events find one table of the plan, and what they can be trusted to say about it.
struct Route {
    /// The table, and its partitions if the catalog is known.
    names: Vec<TableName>,
    topics: Vec<String>,
    full_old_rows: Option<bool>,
    /// For each column, what its type implies.
    encodings: Vec<Encoding>,
}

#[derive(Default)]
struct Topic {
    /// The tables that its name suggests, and those that it has carried.
    tables: BTreeSet<usize>,
    /// Whether it is known what it carries, be that no watched table at all.
    identified: bool,
    /// For each partition, the key of its last record if that was a delete.
    deleted: HashMap<i32, Vec<u8>>,
}

/// A key or a value as JSON, and its schema if it came as Avro.
type Json<'a> = (Cow<'a, str>, Option<Arc<RowSchema>>);

/// A key or a value without its wrapping.
#[derive(Default)]
struct Payload<'a> {
    json: &'a str,
    object: Object<'a>,
    schema: Option<Arc<RowSchema>>,
}

/// The rows that an event has. `Some(None)` is a row that exists, of which only the key is known.
struct Images<'a> {
    old: Option<Option<&'a Object<'a>>>,
    new: Option<&'a Object<'a>>,
}

#[derive(Default)]
pub struct Decoder {
    pub plan: Plan,
    pub stale: Stale,
    /// The Postgres transactions behind `stale`.
    pub xids: Vec<u32>,
    /// How far the connector was behind its database at the latest event, by their two clocks.
    pub connector_lag_ms: Option<u64>,
    routes: Vec<Route>,
    topics: HashMap<String, Topic>,
    json_schemas: HashMap<String, Arc<RowSchema>>,
    avro_schemas: HashMap<u32, Result<AvroSchema, String>>,
    warned: BTreeSet<(usize, usize)>,
}

impl Decoder {
    pub fn new(rules: &Rules, catalog: &Catalog, declarations: &Declarations) -> Decoder {
        let mut decoder = Decoder::default();
        decoder.handle_catalog(rules, catalog, declarations, None);
        decoder
    }

    pub fn handle_catalog(
        &mut self,
        rules: &Rules,
        catalog: &Catalog,
        declarations: &Declarations,
        schema: Option<&Schema>,
    ) {
        self.plan = Plan::compile(rules, catalog);
        let route = |table: &crate::model::catalog::Table| {
            let (declared, family) = (
                declarations.of(&table.name),
                schema.and_then(|schema| schema.family(&table.name)),
            );
            Route {
                names: family.map_or_else(
                    || vec![table.name.clone()],
                    |family| family.members.iter().map(|member| member.name()).collect(),
                ),
                topics: declared.map(|declared| declared.topics.clone()).unwrap_or_default(),
                full_old_rows: family
                    .map(|family| family.stores().all(|member| member.full_identity))
                    .or(declared.and_then(|declared| declared.full_old_rows)),
                encodings: table
                    .columns
                    .iter()
                    .map(|column| Encoding::of_kind(&column.kind))
                    .collect(),
            }
        };
        self.routes = self.plan.tables.iter().map(|plan| route(&plan.table)).collect();
        self.topics.clear();
    }

    /// The Avro schemas to give to [`handle_schema`](Self::handle_schema) before this record.
    pub fn schemas_wanted(&mut self, record: &Record) -> SmallVec<[u32; 2]> {
        if self.avro_schemas.len() >= MAX_CACHED {
            self.avro_schemas.clear();
        }
        let ids = [record.key, record.value]
            .into_iter()
            .filter_map(|bytes| Some(avro::unframe(bytes?)?.0));
        ids.filter(|id| !self.avro_schemas.contains_key(id)).collect()
    }

    pub fn handle_schema(&mut self, id: u32, schema: Result<String, String>) {
        self.avro_schemas.insert(id, schema.and_then(|text| AvroSchema::parse(&text)));
    }

    /// On failure, widens the rules of the record's topic and says what was wrong.
    pub fn handle(&mut self, record: &Record) -> Result<(), String> {
        if !self.topics.contains_key(record.topic) {
            if self.topics.len() >= MAX_CACHED * 16 {
                self.topics.clear();
            }
            self.topics.insert(record.topic.to_owned(), self.identify(record.topic));
        }
        self.decode(record).inspect_err(|_| self.widen_topic(record.topic))
    }

    pub fn widen_topic(&mut self, name: &str) {
        let topic = self.topics.get(name).filter(|topic| topic.identified);
        for (_, table) in self
            .plan
            .tables
            .iter()
            .enumerate()
            .filter(|(index, _)| topic.is_none_or(|topic| topic.tables.contains(index)))
        {
            table.widen(Cause::Unreadable, &mut self.stale);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.stale.size() == 0 && self.stale.wide.is_empty()
    }

    pub fn take(&mut self) -> Stale {
        self.xids.clear();
        std::mem::take(&mut self.stale)
    }

    /// Debezium names a topic `prefix.schema.table`.
    fn identify(&self, topic: &str) -> Topic {
        let mut parts = topic.rsplit('.');
        let (table, schema, prefix) =
            (parts.next().unwrap_or_default(), parts.next(), parts.next());
        let fits = |route: &Route| {
            route.topics.iter().any(|own| own == topic)
                || route.names.iter().any(|name| name.may_be(prefix.and(schema), table))
        };
        let tables: BTreeSet<usize> =
            (0..self.routes.len()).filter(|&index| fits(&self.routes[index])).collect();
        let carries_no_rows = topic.starts_with("__debezium-heartbeat")
            || (table == "transaction" && prefix.is_none());
        Topic {
            identified: !tables.is_empty() || prefix.is_some() || carries_no_rows,
            tables,
            deleted: HashMap::default(),
        }
    }

    fn decode(&mut self, record: &Record) -> Result<(), String> {
        let (value_text, key_text) =
            (self.text(record.value)?, self.text(record.key).unwrap_or_default());
        // A key of another shape only leaves its columns unknown.
        let key = self.unwrap(&key_text).ok().flatten().unwrap_or_default();
        let deleted = self
            .topics
            .get_mut(record.topic)
            .filter(|topic| !topic.deleted.is_empty())
            .and_then(|topic| topic.deleted.remove(&record.partition));
        // Most events can be told by their first member, and then need only one pass.
        if let Some((json, schema)) = value_text
            .as_ref()
            .filter(|(json, _)| json.starts_with(r#"{"before""#) || json.starts_with(r#"{"after""#))
            && let Ok(envelope @ Envelope { source: Some(_), .. }) = serde_json::from_str(json)
        {
            return self.envelope(record, &key, schema.as_deref(), envelope);
        }
        let Some(Payload { json, object: event, schema }) = self.unwrap(&value_text)? else {
            // The delete before it has said all that a tombstone can, and more.
            if deleted.is_some() && deleted.as_deref() == record.key {
                return Ok(());
            }
            return self.apply(
                record,
                &Origin::default(),
                &key,
                None,
                &Images { old: Some(None), new: None },
            );
        };
        if event.is_heartbeat() || event.is_transaction_marker() {
            return Ok(());
        }
        if event.is_schema_change() {
            let tables = self
                .targets(record.topic, &event.get("source").unwrap_or_default())
                .unwrap_or_default();
            tables
                .into_iter()
                .for_each(|table| self.plan.tables[table].widen(Cause::Schema, &mut self.stale));
            return Ok(());
        }
        if event.is_envelope() {
            let envelope = serde_json::from_str(json)
                .map_err(|_| "its envelope is not as Debezium writes it")?;
            return self.envelope(record, &key, schema.as_deref(), envelope);
        }
        let images = match (event.raw("__op"), event.raw("__deleted")) {
            (Some(r#""d""#), _) | (_, Some(r#""true""# | "true")) => {
                Images { old: Some(Some(&event)), new: None }
            }
            (Some(r#""c""# | r#""r""#), _) => Images { old: None, new: Some(&event) },
            _ => Images { old: Some(None), new: Some(&event) },
        };
        self.apply(record, &Origin::default(), &key, schema.as_deref(), &images)
    }

    fn envelope(
        &mut self,
        record: &Record,
        key: &Payload,
        schema: Option<&RowSchema>,
        envelope: Envelope,
    ) -> Result<(), String> {
        let Envelope { before, after, source, op: Text(op), ts_ms } = envelope;
        let origin = source.unwrap_or_default();
        if op != "r" {
            self.note_origin(&origin, ts_ms);
        }
        let images = match (&*op, &after) {
            ("c" | "r", Some(after)) => Images { old: None, new: Some(after) },
            ("u", Some(after)) => Images { old: Some(before.as_ref()), new: Some(after) },
            ("d", _) => Images { old: Some(before.as_ref()), new: None },
            ("m", _) => return Ok(()),
            ("t", _) => {
                let tables = self.targets(record.topic, &origin)?;
                tables.into_iter().for_each(|table| {
                    self.plan.tables[table].widen(Cause::Truncate, &mut self.stale)
                });
                return Ok(());
            }
            _ => return Err("its `op` is unknown, or it lacks the row that its `op` needs".into()),
        };
        self.apply(record, &origin, key, schema, &images)
    }

    fn note_origin(&mut self, origin: &Origin, emitted: Option<i64>) {
        let xid = origin.transaction.filter(|_| origin.is_from(&["postgresql"]));
        if let Some(xid) = xid
            .and_then(|xid| xid.get().parse::<u64>().ok())
            .map(|xid| xid as u32)
            .filter(|xid| self.xids.last() != Some(xid))
        {
            self.xids.push(xid);
        }
        if let Some((committed, emitted)) = origin.ts_ms.zip(emitted) {
            self.connector_lag_ms =
                Some(u64::try_from(emitted.saturating_sub(committed)).unwrap_or(0));
        }
    }

    fn text<'a>(&self, bytes: Option<&'a [u8]>) -> Result<Option<Json<'a>>, String> {
        let Some(bytes) = bytes else { return Ok(None) };
        let Some((id, data)) = avro::unframe(bytes) else {
            return Ok(Some((
                str::from_utf8(bytes).map_err(|_| "it is neither JSON nor Avro")?.into(),
                None,
            )));
        };
        let schema = self.avro_schemas.get(&id).ok_or("its Avro schema is unknown")?.as_ref()?;
        Ok(Some((schema.to_json(data)?.into(), Some(Arc::clone(&schema.row)))))
    }

    fn unwrap<'a>(&mut self, text: &'a Option<Json<'a>>) -> Result<Option<Payload<'a>>, String> {
        let Some((json, schema)) = text.as_ref().filter(|(json, _)| json != "null") else {
            return Ok(None);
        };
        let object = Object::parse(json)?;
        if !object.has_only(&["schema", "payload"]) {
            return Ok(Some(Payload { json, object, schema: schema.clone() }));
        }
        let Some(payload) = object.present("payload") else { return Ok(None) };
        let schema = object.present("schema").map(|text| match self.json_schemas.get(text) {
            Some(known) => Arc::clone(known),
            None => {
                if self.json_schemas.len() >= MAX_CACHED {
                    self.json_schemas.clear();
                }
                let schema = Arc::new(row_schema(&serde_json::from_str(text).unwrap_or_default()));
                self.json_schemas.insert(text.to_owned(), Arc::clone(&schema));
                schema
            }
        });
        Ok(Some(Payload { json: payload, object: Object::parse(payload)?, schema }))
    }

    fn targets(
        &mut self,
        topic_name: &str,
        origin: &Origin,
    ) -> Result<SmallVec<[usize; 2]>, String> {
        let Some(topic) = self.topics.get_mut(topic_name) else { return Ok(SmallVec::new()) };
        let Some(table) = &origin.table else {
            return if topic.identified {
                Ok(topic.tables.iter().copied().collect())
            } else {
                Err("neither it nor its topic names a table; list the topic under [source.tables.NAME]".into())
            };
        };
        let schema = origin.schema.as_ref().or(origin.db.as_ref()).map(|schema| &*schema.0);
        let fits = |route: &Route| {
            route.names.iter().any(|name| name.may_be(schema, &table.0))
                || route.topics.iter().any(|own| own == topic_name)
        };
        let tables: SmallVec<[usize; 2]> =
            (0..self.routes.len()).filter(|&index| fits(&self.routes[index])).collect();
        topic.tables.extend(&tables);
        topic.identified |= !tables.is_empty();
        Ok(tables)
    }

    fn apply(
        &mut self,
        record: &Record,
        origin: &Origin,
        key: &Payload,
        schema: Option<&RowSchema>,
        images: &Images,
    ) -> Result<(), String> {
        let targets = self.targets(record.topic, origin)?;
        if let Some(key) = record.key.filter(|_| images.new.is_none() && record.value.is_some())
            && let Some(topic) = self.topics.get_mut(record.topic)
        {
            topic.deleted.insert(record.partition, key.to_vec());
        }
        self.stale.changes += u64::from(!targets.is_empty());
        for index in targets {
            let (plan, route) = (&self.plan.tables[index], &self.routes[index]);
            let mut cell = |column: usize, schema: Option<&RowSchema>, json| {
                let (name, declared) = (&plan.table.columns[column].name, &route.encodings[column]);
                let cell = value::cell(
                    name,
                    choose(schema.and_then(|schema| schema.get(name)), declared),
                    json,
                );
                if cell == Cell::Unknown
                    && plan.table.columns[column].kind == Kind::Untyped
                    && self.warned.insert((index, column))
                {
                    tracing::warn!(
                        "a value of `{name}` in {} cannot be decoded for sure; declare its type under [source.tables.{}.columns]",
                        plan.table.name,
                        plan.table.name.name
                    );
                }
                cell
            };
            // Where old rows are not whole, what is not in the key has been made up.
            let trusted_old = images
                .old
                .flatten()
                .filter(|_| route.full_old_rows.unwrap_or(origin.is_from(&["mysql", "mariadb"])));
            let blank =
                || -> SmallVec<[Cell; 16]> { smallvec![Cell::Unknown; plan.table.columns.len()] };
            let (mut old, mut new) = (images.old.map(|_| blank()), images.new.map(|_| blank()));
            for &column in &plan.reads {
                let name = &plan.table.columns[column].name;
                for (row, image) in [(&mut old, trusted_old), (&mut new, images.new)] {
                    let Some(row) = row else { continue };
                    // A change of key comes as a delete and an insert, so the key is that of both rows.
                    row[column] =
                        match (image.and_then(|image| image.raw(name)), key.object.present(name)) {
                            (Some(json), _) => cell(column, schema, json),
                            (None, Some(json)) => cell(column, key.schema.as_deref(), json),
                            (None, None) => Cell::Unknown,
                        };
                }
            }
            plan.apply(&Change { old: old.as_deref(), new: new.as_deref() }, &mut self.stale);
        }
        Ok(())
    }
}

/// A schema knows how a value travels, and a declared type what it was before the connector flattened it.
fn choose<'a>(sent: Option<&'a Encoding>, declared: &'a Encoding) -> &'a Encoding {
    match (sent, declared) {
        (
            Some(Encoding::Plain | Encoding::Unsupported),
            Encoding::Bool | Encoding::Float | Encoding::Decimal(_),
        )
        | (None, _) => declared,
        (Some(Encoding::Plain), Encoding::Bytes) => &Encoding::Unsupported,
        (Some(sent), _) => sent,
    }
}
