//! Typed access to one TOML table.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use toml::de::{DeTable, DeValue};

use super::{Document, Secret, text};
use crate::model::problem::{Place, Problem, suggest};

/// A table of the file. A getter gives `None` for a value that is absent or wrong, and records what
/// is wrong. When the section is dropped, each key that nobody asked for is recorded as unknown.
pub struct Section<'a> {
    document: &'a Document,
    path: String,
    place: Place,
    table: Option<&'a DeTable<'a>>,
    asked: RefCell<Vec<String>>,
    lenient: Cell<bool>,
}

impl<'a> Section<'a> {
    pub(super) fn root(document: &'a Document, table: &'a DeTable<'a>) -> Section<'a> {
        Section::new(document, String::new(), document.whole.clone(), Some(table))
    }

    fn new(
        document: &'a Document,
        path: String,
        place: Place,
        table: Option<&'a DeTable<'a>>,
    ) -> Section<'a> {
        Section {
            document,
            path,
            place,
            table,
            asked: RefCell::default(),
            lenient: Cell::new(false),
        }
    }

    /// The line of `key`, or else of the section's heading.
    pub fn place(&self, key: &str) -> Place {
        match self.table.and_then(|table| table.get_key_value(key)) {
            Some((key, _)) => self.document.place(key.span().start),
            None => self.place.clone(),
        }
    }

    /// Records a problem with `key`; with the section as a whole if `key` is empty.
    pub fn report(&self, key: &str, problem: Problem) {
        let problem = problem.about(self.path_of(key)).at(&self.place(key));
        self.document.problems.borrow_mut().push(problem);
    }

    /// Stops unknown keys from being reported, for a section whose type is itself unknown.
    pub fn ignore_rest(&self) {
        self.lenient.set(true);
    }

    pub fn has(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    /// Records that `key` is missing, if it is.
    pub fn require(&self, key: &str, example: &str) -> &Self {
        if !self.has(key) {
            self.report(
                key,
                Problem::error(
                    "this setting is missing",
                    format!("add a line such as {key} = {example}"),
                ),
            );
        }
        self
    }

    pub fn string(&self, key: &str) -> Option<String> {
        self.parsed(key, |text| Ok(text.to_owned()))
    }

    pub fn secret(&self, key: &str) -> Option<Secret> {
        self.parsed(key, |text| match text.trim() {
            "" => Err(Problem::error("the value is empty", "set it, or remove the line")),
            text => Ok(Secret::new(text)),
        })
    }

    /// A path, taken from the folder of the file.
    pub fn path(&self, key: &str) -> Option<PathBuf> {
        self.string(key).map(|path| self.beside_file(&path))
    }

    /// For settings whose default depends on the machine.
    pub fn system_file(&self, path: &str) -> Option<String> {
        std::fs::read_to_string(path).ok()
    }

    pub fn beside_file(&self, path: &str) -> PathBuf {
        self.document.folder.join(path)
    }

    pub fn duration(&self, key: &str) -> Option<Duration> {
        if self.value(key)?.as_str().is_none() {
            return self.wrong(key, r#"a duration in quotes, such as "10ms" or "2s""#);
        }
        self.parsed(key, text::duration)
    }

    /// A duration of at least `least`.
    pub fn duration_from(&self, key: &str, least: Duration) -> Option<Duration> {
        let duration = self.duration(key)?;
        if duration < least {
            self.wrong(key, &format!("at least \"{least:?}\""))
        } else {
            Some(duration)
        }
    }

    /// A string, with the environment filled in, as `parse` reads it.
    pub fn parsed<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Option<T> {
        match self.value(key)?.as_str() {
            Some(text) => self.parse(key, text, parse),
            None => self.wrong(key, "text in quotes"),
        }
    }

    /// A list of strings, each as `parse` reads it.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, Problem>) -> Option<Vec<T>> {
        let texts: Option<Vec<&str>> = self
            .value(key)?
            .as_array()
            .and_then(|items| items.iter().map(|item| item.get_ref().as_str()).collect());
        let Some(texts) = texts else {
            return self.wrong(key, r#"a list of texts, such as ["a", "b"]"#);
        };
        let items: Vec<Option<T>> =
            texts.into_iter().map(|text| self.parse(key, text, &parse)).collect();
        items.into_iter().collect()
    }

    pub fn choice<T: Copy>(&self, key: &str, options: &[(&str, T)]) -> Option<T> {
        self.parsed(key, |text| match options.iter().find(|(name, _)| *name == text) {
            Some((_, option)) => Ok(*option),
            None => Err(Problem::error(
                format!("`{text}` is not supported"),
                suggest(text, options.iter().map(|(name, _)| *name)),
            )),
        })
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.value(key)?.as_bool().or_else(|| self.wrong(key, "true or false, without quotes"))
    }

    pub fn count(&self, key: &str, range: RangeInclusive<usize>) -> Option<usize> {
        let number = self
            .value(key)?
            .as_integer()
            .and_then(|n| usize::from_str_radix(n.as_str(), n.radix()).ok());
        self.within(key, number, range, "a whole number")
    }

    pub fn number(&self, key: &str, range: RangeInclusive<f64>) -> Option<f64> {
        let number = match self.value(key)? {
            DeValue::Float(number) => number.as_str().parse().ok(),
            DeValue::Integer(number) if number.radix() == 10 => number.as_str().parse().ok(),
            _ => None,
        };
        self.within(key, number, range, "a number")
    }

    /// The table at `key`; an empty one if there is none.
    pub fn section(&self, key: &str) -> Section<'a> {
        let table = self.value(key).and_then(|value| {
            value.as_table().or_else(|| {
                self.wrong(key, &format!("a table, under the heading [{}]", self.path_of(key)))
            })
        });
        Section::new(self.document, self.path_of(key), self.place(key), table)
    }

    /// The keys that the user chose, in the file's order.
    pub fn keys(&self) -> Vec<String> {
        let mut keys: Vec<_> = self.table.into_iter().flat_map(DeTable::keys).collect();
        keys.sort_by_key(|key| key.span().start);
        keys.into_iter().map(|key| key.get_ref().to_string()).collect()
    }

    /// Every value as text, with the names of nested tables joined by dots.
    #[cfg(feature = "kafka")]
    pub fn flattened(&self) -> std::collections::BTreeMap<String, String> {
        let mut all = std::collections::BTreeMap::new();
        for key in self.keys() {
            match self.value(&key) {
                Some(DeValue::Table(_)) => all.extend(
                    self.section(&key)
                        .flattened()
                        .into_iter()
                        .map(|(name, value)| (format!("{key}.{name}"), value)),
                ),
                Some(DeValue::Boolean(flag)) => drop(all.insert(key, flag.to_string())),
                Some(DeValue::Integer(number)) => drop(all.insert(key, number.to_string())),
                _ => all.extend(self.string(&key).map(|value| (key, value))),
            }
        }
        all
    }

    /// Reports that the section's type needs a feature that this build lacks.
    #[cfg(not(feature = "kafka"))]
    pub fn not_built<T>(&self, feature: &str) -> Option<T> {
        self.ignore_rest();
        self.report(
            "type",
            Problem::error(
                format!("this build has no `{feature}` feature"),
                "install Purgeline with its default features",
            ),
        );
        None
    }

    /// Each `[key.NAME]` table with its name.
    pub fn sections(&self, key: &str) -> Vec<(String, Section<'a>)> {
        let parent = self.section(key);
        let children = parent.keys().into_iter().map(|name| (parent.section(&name), name));
        children
            .filter(|(child, _)| child.table.is_some())
            .map(|(child, name)| (name, child))
            .collect()
    }

    /// Each `[[key]]` table.
    pub fn array(&self, key: &str) -> Vec<Section<'a>> {
        let Some(value) = self.value(key) else { return Vec::new() };
        let section = |item: &'a toml::Spanned<DeValue<'a>>| {
            let (table, place) =
                (item.get_ref().as_table()?, self.document.place(item.span().start));
            Some((table, place))
        };
        let tables: Option<Vec<_>> =
            value.as_array().and_then(|items| items.iter().map(section).collect());
        let wanted = format!("tables, each under the heading [[{}]]", self.path_of(key));
        let tables = tables.or_else(|| self.wrong(key, &wanted)).unwrap_or_default().into_iter();
        tables
            .map(|(table, place)| {
                Section::new(self.document, self.path_of(key), place, Some(table))
            })
            .collect()
    }

    /// Whether the value is `true` or `false`, for a key that may also hold something else.
    pub fn is_flag(&self, key: &str) -> bool {
        self.value(key).is_some_and(|value| value.as_bool().is_some())
    }

    pub fn is_table(&self, key: &str) -> bool {
        self.value(key).is_some_and(|value| value.as_table().is_some())
    }

    /// The value at a dotted `path`, spelt in one way however the file has it. It does not count as read.
    pub fn describe(&self, path: &str) -> String {
        fn spell(value: &DeValue) -> String {
            match value {
                DeValue::String(text) => format!(
                    "{:?}",
                    text::interpolate(text, |name| std::env::var(name).ok()).unwrap_or_default()
                ),
                DeValue::Array(items) => format!(
                    "[{}]",
                    Vec::from_iter(items.iter().map(|item| spell(item.get_ref()))).join(",")
                ),
                DeValue::Table(table) => {
                    let pairs = table.iter().map(|(key, value)| {
                        format!("{}={}", key.get_ref(), spell(value.get_ref()))
                    });
                    format!(
                        "{{{}}}",
                        Vec::from_iter(std::collections::BTreeSet::from_iter(pairs)).join(",")
                    )
                }
                DeValue::Integer(number) => number.to_string(),
                DeValue::Float(number) => number.to_string(),
                DeValue::Boolean(flag) => flag.to_string(),
                DeValue::Datetime(time) => time.to_string(),
            }
        }
        let (parents, key) = path.rsplit_once('.').unwrap_or(("", path));
        let mut parents = parents.split_terminator('.');
        let table = self.table.and_then(|root| {
            parents.try_fold(root, |table, name| table.get(name)?.get_ref().as_table())
        });
        table.and_then(|table| table.get(key)).map_or(String::new(), |value| spell(value.get_ref()))
    }

    fn value(&self, key: &str) -> Option<&'a DeValue<'a>> {
        let mut asked = self.asked.borrow_mut();
        if !asked.iter().any(|known| known == key) {
            asked.push(key.to_owned());
        }
        self.table?.get(key).map(|value| value.get_ref())
    }

    fn parse<T>(
        &self,
        key: &str,
        text: &str,
        parse: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Option<T> {
        text::interpolate(text, |name| std::env::var(name).ok())
            .and_then(|text| parse(&text))
            .map_err(|problem| self.report(key, problem))
            .ok()
    }

    fn within<T: PartialOrd + Display>(
        &self,
        key: &str,
        number: Option<T>,
        range: RangeInclusive<T>,
        what: &str,
    ) -> Option<T> {
        number.filter(|number| range.contains(number)).or_else(|| {
            self.wrong(
                key,
                &format!("{what} from {} to {}, without quotes", range.start(), range.end()),
            )
        })
    }

    fn wrong<T>(&self, key: &str, wanted: &str) -> Option<T> {
        self.report(
            key,
            Problem::error("this value is not valid here", format!("make it {wanted}")),
        );
        None
    }

    fn path_of(&self, key: &str) -> String {
        if self.path.is_empty() || key.is_empty() {
            format!("{}{key}", self.path)
        } else {
            format!("{}.{key}", self.path)
        }
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        if self.lenient.get() {
            return;
        }
        let asked = self.asked.take();
        for key in self.keys().iter().filter(|key| !asked.contains(key)) {
            self.report(
                key,
                Problem::error("unknown key", suggest(key, asked.iter().map(String::as_str))),
            );
        }
    }
}
