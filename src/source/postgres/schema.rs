//! Reads the watched tables and the publication from Postgres's catalog.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::model::catalog::{Catalog, Column, Table, TableName};
use crate::model::position::Fingerprint;
use crate::model::problem::Problem;
use crate::model::value::Kind;
use crate::pg::Sql;

const QUERY_14: &str = include_str!("schema.sql");
static QUERY: LazyLock<String> = LazyLock::new(|| {
    QUERY_14.replace(
        "/* schema publications */",
        "UNION SELECT l.oid, n.pnpubid, n.oid, false, false FROM lineage l JOIN pg_class c ON c.oid = l.ancestor \
         JOIN pg_publication_namespace n ON n.pnnspid = c.relnamespace",
    )
});

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Schema {
    pub publication: Option<Publication>,
    pub tables: Vec<Family>,
    #[serde(skip)]
    pub publication_name: String,
    #[serde(skip)]
    pub major_version: u32,
    #[serde(skip)]
    asked: Vec<TableName>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Publication {
    version: String,
    /// Whether it publishes inserts, updates, deletes and truncates.
    pub complete: bool,
    pub via_root: bool,
    pub generated: bool,
    pub comment: Option<String>,
    /// The tables that it lists by name.
    pub entries: BTreeSet<u32>,
}

/// A watched table with all that inherits from it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Family {
    /// Counts from 1 through the names that were asked for.
    number: usize,
    pub columns: Vec<Attribute>,
    /// The table itself comes first.
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Attribute {
    pub name: String,
    number: i16,
    /// `s` for stored, `v` for virtual, or empty.
    pub generated: String,
    kind: String,
    labels: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Member {
    pub oid: u32,
    schema: String,
    name: String,
    /// As in `pg_class.relkind`.
    pub kind: char,
    pub logged: bool,
    pub partition: bool,
    file: u32,
    attached: Vec<String>,
    column_versions: Vec<String>,
    pub full_identity: bool,
    pub identity: Vec<String>,
    pub listings: Vec<Listing>,
}

/// A table's place in some publication.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Listing {
    pub publication: String,
    entry: u32,
    pub filtered: bool,
    pub listed_columns: bool,
    pub updates: bool,
    pub generated: bool,
}

impl Schema {
    pub async fn load(
        sql: &Sql,
        major_version: u32,
        names: &BTreeSet<TableName>,
        publication: &str,
    ) -> Result<Schema, Problem> {
        let (schemas, tables): (Vec<_>, Vec<_>) =
            names.iter().map(|name| (name.schema.as_deref(), name.name.as_str())).unzip();
        let query = if major_version < 15 { QUERY_14 } else { QUERY.as_str() };
        let schema: Schema = sql.json(query, &[&schemas, &tables, &publication]).await?;
        let fits = |family: &Family| {
            !family.members.is_empty() && (1..=names.len()).contains(&family.number)
        };
        if !schema.tables.iter().all(fits) {
            return Err(sql.unexpected("the catalog is inconsistent"));
        }
        Ok(Schema {
            publication_name: publication.to_owned(),
            major_version,
            asked: names.iter().cloned().collect(),
            ..schema
        })
    }

    pub fn catalog(&self) -> Catalog {
        let table = |family: &Family| {
            let column = |attribute: &Attribute| Column {
                name: attribute.name.clone(),
                kind: Kind::from_sql(&attribute.kind),
                streamed: attribute.generated.is_empty()
                    || (attribute.generated == "s" && self.major_version >= 18),
                sends_old: family.stores().all(|member| member.sends_old(&attribute.name)),
            };
            Table {
                name: family.root().name(),
                columns: family.columns.iter().map(column).collect(),
            }
        };
        Catalog {
            tables: self
                .tables
                .iter()
                .map(|family| (self.asked[family.number - 1].clone(), table(family)))
                .collect(),
        }
    }

    pub fn family(&self, name: &TableName) -> Option<&Family> {
        self.tables.iter().find(|family| family.root().name() == *name)
    }

    /// The entries that put `member` in the pipeline's publication.
    pub fn listings<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = &'a Listing> {
        member.listings.iter().filter(|listing| listing.publication == self.publication_name)
    }

    /// Digests are saved, so what goes into them is part of the stored format: a change here widens
    /// every rule once, on upgrade.
    pub fn fingerprint(&self, family: &Family) -> Fingerprint {
        let digest =
            |value: serde_json::Value| hex::encode(&Sha256::digest(value.to_string())[..12]);
        let each = |part: &dyn Fn(&Member) -> serde_json::Value| {
            family.members.iter().map(part).collect::<serde_json::Value>()
        };
        let columns: Vec<_> = family
            .columns
            .iter()
            .map(|column| (&column.name, column.number, &column.kind, &column.labels))
            .collect();
        let members = each(&|member| {
            let entries: Vec<u32> = self.listings(member).map(|listing| listing.entry).collect();
            serde_json::json!([member.oid, member.attached, entries])
        });
        Fingerprint {
            shape: digest(serde_json::json!([
                columns,
                members,
                self.publication.as_ref().map(|publication| &publication.version)
            ])),
            files: digest(each(&|member| member.file.into())),
            column_versions: digest(each(&|member| member.column_versions.clone().into())),
        }
    }
}

impl Family {
    pub fn root(&self) -> &Member {
        &self.members[0]
    }

    /// The members that hold rows.
    pub fn stores(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.kind == 'r')
    }
}

impl Member {
    pub fn name(&self) -> TableName {
        TableName { schema: Some(self.schema.clone()), name: self.name.clone() }
    }

    pub fn sends_old(&self, column: &str) -> bool {
        self.full_identity || self.identity.iter().any(|name| name == column)
    }

    pub fn has_identity(&self) -> bool {
        self.full_identity || !self.identity.is_empty()
    }
}
