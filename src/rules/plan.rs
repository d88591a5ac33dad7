//! Rules compiled against a catalog, grouped by the table that they watch.

use std::collections::BTreeSet;

use super::record::RecordPlan;
use super::stale::{Cause, Stale};
use super::{Rule, Rules};
use crate::model::catalog::{Catalog, Table};
use crate::model::change::Change;
use crate::model::key::RuleId;
use crate::model::problem::Problem;

/// A plan always exists: a rule that does not fit the catalog widens, and is listed in `problems`.
#[derive(Debug, Default)]
pub struct Plan {
    pub tables: Vec<TablePlan>,
    pub problems: Vec<Problem>,
    /// Rules that read something whose changes cannot be seen.
    pub blind: BTreeSet<RuleId>,
}

/// Everything that a change to one table sets off.
#[derive(Debug)]
pub struct TablePlan {
    pub table: Table,
    /// Every rule that reads the table.
    pub rules: BTreeSet<RuleId>,
    /// The columns that a source must fill.
    pub reads: BTreeSet<usize>,
    /// The old values that rules need and that the table does not send.
    pub lacks_old: BTreeSet<(RuleId, String)>,
    records: Vec<RecordPlan>,
    /// Rules that every change widens.
    coarse: Vec<(RuleId, Cause)>,
}

impl Plan {
    pub fn compile(rules: &Rules, catalog: &Catalog) -> Plan {
        let mut plan = Plan::default();
        for rule in rules.iter() {
            match catalog.tables.get(&rule.table) {
                Some(table) => {
                    let problems = plan.watch(table, rule).add_record(rule);
                    plan.problems.extend(problems.into_iter().map(|problem| rule.blame(problem)));
                }
                None => {
                    plan.blind.insert(rule.id);
                    plan.problems.push(rule.blame(Problem::error(
                        format!("there is no table {}", rule.table),
                        r#"create it or correct the name; one with capitals needs SQL's quotes, as in table = '"Products"'"#,
                    )));
                }
            }
        }
        plan.problems.dedup();
        plan
    }

    fn watch(&mut self, table: &Table, rule: &Rule) -> &mut TablePlan {
        let index =
            self.tables.iter().position(|plan| plan.table.name == table.name).unwrap_or_else(
                || {
                    self.tables.push(TablePlan {
                        table: table.clone(),
                        rules: BTreeSet::new(),
                        reads: BTreeSet::new(),
                        lacks_old: BTreeSet::new(),
                        records: Vec::new(),
                        coarse: Vec::new(),
                    });
                    self.tables.len() - 1
                },
            );
        self.tables[index].rules.insert(rule.id);
        &mut self.tables[index]
    }
}

impl TablePlan {
    /// Adds the keys that `change` made stale. Its rows have one cell for each column of the table.
    pub fn apply(&self, change: &Change, stale: &mut Stale) {
        for record in &self.records {
            record.apply(&self.table, change, stale);
        }
        for &(rule, cause) in &self.coarse {
            stale.widen(rule, cause);
        }
    }

    pub fn widen(&self, cause: Cause, stale: &mut Stale) {
        stale.widen_all(self.rules.iter().copied(), cause);
    }

    fn add_record(&mut self, rule: &Rule) -> Vec<Problem> {
        let mut problems = Vec::new();
        for template in &rule.templates {
            match RecordPlan::compile(rule, template, &self.table) {
                Ok(record) => {
                    problems.extend(
                        record.columns.iter().filter_map(|&column| self.need(rule, column)),
                    );
                    self.records.push(record);
                }
                Err(problem) => {
                    self.coarse.push((rule.id, Cause::Schema));
                    problems.push(problem);
                }
            }
        }
        problems
    }

    /// Notes that `rule` makes keys from the old and the new value of a column.
    fn need(&mut self, rule: &Rule, index: usize) -> Option<Problem> {
        self.reads.insert(index);
        let column = &self.table.columns[index];
        if rule.accepts_wide {
            return None;
        }
        if !column.streamed {
            return Some(Problem::error(
                format!(
                    "`{}` of {} is a generated column, which this server does not stream",
                    column.name, self.table.name
                ),
                r#"use the columns that it is made from, or set missing_old = "wide"; PostgreSQL 18 streams stored ones"#,
            ));
        }
        if !column.sends_old {
            self.lacks_old.insert((rule.id, column.name.clone()));
        }
        None
    }
}
