//! Values that are computed from other keys, and how any rule's current value is got.

use url::Url;

use super::template::Template;
use super::{Rule, Rules, Subject};
use crate::config::Section;
use crate::model::catalog::quote;
use crate::model::key::{Form, Key, RuleId};
use crate::model::problem::{Problem, suggest};

/// The name of the rule that entries belong to if no derived rule gives their names.
pub const ENTRY_RULE: &str = "entry";

#[derive(Debug, Default)]
pub struct Derived {
    /// Other rules' keys, with this rule's placeholders in them.
    inputs: Vec<Template>,
    pub recipe: Option<Recipe>,
    pub concurrency: usize,
}

/// How to get the value for a key.
#[derive(Debug)]
pub enum Recipe {
    /// Gives one text, or not exactly one if there is no value. `params` names the placeholder for each `$n`.
    Sql { sql: String, params: Vec<String> },
    /// The body of a GET.
    Call(Template),
}

impl Recipe {
    /// A JSON object of the chosen columns, or of all if none is chosen.
    pub fn of_record(
        table: &crate::model::catalog::TableName,
        key: &Template,
        columns: &[String],
    ) -> Recipe {
        let columns = columns.iter().map(|column| quote(column)).collect::<Vec<_>>().join(", ");
        let columns = if columns.is_empty() { "*" } else { &columns };
        let tests: String = key
            .placeholders()
            .iter()
            .zip(1..)
            .map(|(column, number)| format!(" AND {} = ${number}", quote(column)))
            .collect();
        Recipe::Sql {
            sql: format!(
                "SELECT row_to_json(r.*)::text FROM (SELECT {columns} FROM {table} WHERE true{tests} LIMIT 2) r"
            ),
            params: key.placeholders().to_vec(),
        }
    }

    /// A JSON array of the rows.
    pub fn of_query(sql: &str, params: Vec<String>) -> Recipe {
        Recipe::Sql {
            sql: format!(
                "SELECT coalesce(array_to_json(array_agg(row_to_json(r.*))), '[]')::text FROM (\n{}\n) r",
                sql.trim().trim_end_matches(';')
            ),
            params,
        }
    }
}

impl Derived {
    pub fn read(section: &Section, key: Option<&Template>) -> Derived {
        let known = key.map_or(&[][..], Template::placeholders);
        let inputs = section.list("inputs", Template::key).unwrap_or_default();
        let params =
            section.list("params", |name| Ok(name.to_owned())).unwrap_or_else(|| known.to_vec());
        let (sql, url) = (section.string("sql"), section.parsed("url", Template::url));
        for name in params
            .iter()
            .chain(url.iter().flat_map(Template::placeholders))
            .filter(|name| key.is_some() && !known.contains(name))
        {
            section.report(
                "key",
                Problem::error(
                    format!("the key has no {{{name}}}"),
                    suggest(name, known.iter().map(String::as_str)),
                ),
            );
        }
        if sql.is_some() && url.is_some() {
            section.report("url", Problem::error("there is `sql` too", "keep one of them"));
        }
        let recipe = sql.map(|sql| Recipe::of_query(&sql, params)).or(url.map(Recipe::Call));
        Derived { inputs, recipe, concurrency: section.count("concurrency", 1..=1000).unwrap_or(4) }
    }
}

/// What it takes to fetch one key's value.
pub enum Fetch<'a> {
    Sql(&'a str, Vec<String>),
    Call(Url),
}

impl Rule {
    /// `None` if the rule has no value, or if its key could stand for more than one thing.
    pub fn fetch(&self, key: &str) -> Option<Fetch<'_>> {
        let template = &self.templates[0];
        let [values] = <[_; 1]>::try_from(template.readings(key)).ok()?;
        let value = |name: &String| {
            Some(values[template.placeholders().iter().position(|own| own == name)?])
        };
        match self.recipe().or(self.whole_row.as_ref())? {
            Recipe::Sql { sql, params } => Some(Fetch::Sql(
                sql,
                params.iter().map(|name| value(name).map(str::to_owned)).collect::<Option<_>>()?,
            )),
            Recipe::Call(url) => {
                let text = self.respell(key, url)?;
                // A value of `..` would lead to another path.
                text.parse().ok().filter(|url: &Url| url.as_str() == text).map(Fetch::Call)
            }
        }
    }

    /// `other`, filled with the values in `key`.
    pub fn respell(&self, key: &str, other: &Template) -> Option<String> {
        let ([values], mut text) =
            (<[_; 1]>::try_from(self.key().readings(key)).ok()?, String::new());
        let value =
            |name| Some(values[self.key().placeholders().iter().position(|own| own == name)?]);
        other.fill(other.placeholders().iter().filter_map(value), &mut text);
        Some(text)
    }

    pub fn recipe(&self) -> Option<&Recipe> {
        if let Subject::Derived(derived) = &self.subject {
            derived.recipe.as_ref()
        } else {
            self.recipe.as_ref()
        }
    }

    /// How many of its values may be computed at once.
    pub fn concurrency(&self) -> usize {
        if let Subject::Derived(derived) = &self.subject { derived.concurrency } else { 64 }
    }

    /// Whether a sink that `may` update does so. Derived values are there to be recomputed, whatever it costs.
    pub fn is_updated(&self, may: bool, is_cheaper: bool) -> bool {
        may && self.recipe().is_some()
            && (is_cheaper || matches!(self.subject, Subject::Derived(_)))
    }
}

/// One declared input of a derived rule.
#[derive(Debug)]
pub struct Link {
    from: RuleId,
    to: RuleId,
    input: Template,
}

impl Rules {
    /// Resolves inputs to rules, and gives each rule a depth below all that it is made from.
    pub(super) fn link(&mut self, report: impl Fn(Problem)) {
        for rule in &self.rules {
            let Subject::Derived(derived) = &rule.subject else { continue };
            for input in &derived.inputs {
                let pattern = input.wide(rule.id).text;
                let before = self.links.len();
                let sources = self.rules.iter().filter(|other| other.wide[0].text == pattern);
                self.links.extend(sources.map(|source| Link {
                    from: source.id,
                    to: rule.id,
                    input: input.clone(),
                }));
                if self.links.len() == before {
                    report(rule.blame(Problem::error(
                        format!("no rule has a key like `{input}`"),
                        "write an input as the key of another rule",
                    )));
                }
            }
        }
        // No chain is longer than there are rules, unless it goes round.
        for round in 0..=self.rules.len() {
            for link in &self.links {
                let depth = self.rules[link.from.index()].depth + 1;
                let rule = &mut self.rules[link.to.index()];
                if rule.depth < depth && round == self.names.len() {
                    return report(
                        rule.blame(Problem::error("its inputs form a cycle", "remove one of them")),
                    );
                }
                rule.depth = rule.depth.max(depth);
            }
        }
    }

    /// The rules that `rule` is declared to be made from.
    pub fn inputs(&self, rule: RuleId) -> impl Iterator<Item = &Rule> {
        self.links.iter().filter(move |link| link.to == rule).map(|link| &self[link.from])
    }

    pub fn has_derived(&self) -> bool {
        !self.links.is_empty()
    }

    /// The keys of derived rules that list `key` among their inputs.
    pub fn derived_from(&self, key: &Key) -> Vec<Key> {
        let mut made = Vec::new();
        for link in self
            .links
            .iter()
            .filter(|link| link.from == key.rule && matches!(key.form, Form::Exact | Form::Wide))
        {
            let (rule, readings) = (&self[link.to], link.input.readings(&key.text));
            let fill = |template: &Template, values: &[&str]| {
                let value = |name| {
                    Some(values[link.input.placeholders().iter().position(|own| own == name)?])
                };
                let mut text = String::new();
                template.fill(
                    template
                        .placeholders()
                        .iter()
                        .map(value)
                        .collect::<Option<Vec<_>>>()?
                        .into_iter(),
                    &mut text,
                );
                Some(Key::new(rule.id, template.form(), &text))
            };
            let exact = readings
                .iter()
                .flat_map(|values| rule.templates.iter().map(|template| fill(template, values)))
                .collect::<Option<Vec<Key>>>();
            made.extend(
                exact
                    .filter(|_| key.form == Form::Exact && readings.len() == 1)
                    .unwrap_or_else(|| rule.wide.clone()),
            );
        }
        made
    }

    /// The key of the entry with this name.
    pub fn entry(&self, name: &str) -> Key {
        let rule = self.entry_rules().find(|&rule| self[rule].wide[0].covers(name));
        Key::new(rule.unwrap_or(RuleId(self.rules.len() as u32 - 1)), Form::Exact, name)
    }

    /// The rules that entries can belong to.
    pub fn entry_rules(&self) -> impl Iterator<Item = RuleId> {
        self.all().filter(|rule| matches!(rule.subject, Subject::Derived(_))).map(|rule| rule.id)
    }
}
