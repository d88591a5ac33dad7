//! Works out which keys a change made stale. No I/O happens here.
//!
//! [`Rules`] are what the pipeline file says. Compiled against a catalog they give a [`Plan`],
//! which turns each change into [`Stale`] keys.

mod plan;
mod record;
mod stale;
mod template;

use std::collections::BTreeSet;

use crate::config::Section;
use crate::model::catalog::TableName;
use crate::model::key::{Key, RuleId};
use crate::model::problem::{Place, Problem};
pub use plan::{Plan, TablePlan};
pub use stale::{Cause, Stale};
use template::Template;

#[derive(Debug)]
pub struct Rule {
    pub id: RuleId,
    pub name: String,
    pub place: Place,
    /// The keys that together cover everything of this rule: the wide key, then URL prefixes.
    pub wide: Vec<Key>,
    /// The key template, then the URL templates.
    templates: Vec<Template>,
    table: TableName,
    /// Whether the user accepts wide keys where the source lacks a value.
    accepts_wide: bool,
}

#[derive(Debug, Default)]
pub struct Rules {
    rules: Vec<Rule>,
    /// Includes the names of rules with errors, so that those are reported only once.
    names: Vec<String>,
}

impl Rules {
    pub fn read(file: &Section) -> Rules {
        let mut rules = Rules::default();
        for (name, section) in file.sections("records") {
            let id = RuleId(rules.rules.len() as u32);
            rules.rules.extend(Rule::read(id, &name, &section));
            rules.names.push(name);
        }
        if rules.names.is_empty() {
            file.report(
                "records",
                Problem::error(
                    "the pipeline has no rule",
                    "add a [records.NAME] table with `table` and `key`",
                ),
            );
        }
        rules
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter()
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The names to look up in the catalog.
    pub fn tables(&self) -> BTreeSet<TableName> {
        self.iter().map(|rule| rule.table.clone()).collect()
    }
}

impl std::ops::Index<RuleId> for Rules {
    type Output = Rule;
    fn index(&self, id: RuleId) -> &Rule {
        &self.rules[id.index()]
    }
}

impl Rule {
    fn read(id: RuleId, name: &str, section: &Section) -> Option<Rule> {
        let table =
            section.require("table", r#""public.products""#).parsed("table", TableName::parse);
        let key = section.require("key", r#""product:{id}""#).parsed("key", Template::key);
        let urls = section.list("urls", Template::url).unwrap_or_default();
        let accepts_wide =
            section.choice("missing_old", &[("error", false), ("wide", true)]).unwrap_or(false);
        let templates: Vec<Template> = std::iter::once(key?).chain(urls).collect();
        Some(Rule {
            id,
            name: name.to_owned(),
            place: section.place(""),
            wide: templates.iter().map(|template| template.wide(id)).collect(),
            templates,
            table: table?,
            accepts_wide,
        })
    }

    /// Marks `problem` as being about this rule.
    pub fn blame(&self, problem: Problem) -> Problem {
        problem.about(format_args!("rule `{}`", self.name)).at(&self.place)
    }
}
