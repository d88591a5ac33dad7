//! Settings that are given on the command line, as `KEY=VALUE`.

use toml::{Table, Value};

use crate::model::problem::Problem;

/// The TOML `text` with each change made. A value that is not valid TOML is taken as a string.
pub fn apply(text: &str, changes: &[String]) -> Result<String, Problem> {
    let mut root = Value::Table(text.parse::<Table>().unwrap_or_default());
    for change in changes {
        let invalid = || {
            Problem::error(
                format!("`{change}` does not name a setting"),
                "write it as in freshness.max_ttl=10m, or caches.0.capacity=100 for the first of a list",
            )
        };
        let (path, value) = change.split_once('=').ok_or_else(invalid)?;
        let place = path.trim().split('.').try_fold(&mut root, |parent, name| match parent {
            Value::Table(table) => Some(table.entry(name).or_insert(Table::new().into())),
            Value::Array(items) => items.get_mut(name.parse::<usize>().ok()?),
            _ => None,
        });
        *place.ok_or_else(invalid)? = value.trim().parse().unwrap_or_else(|_| value.trim().into());
    }
    Ok(root.as_table().map(Table::to_string).unwrap_or_default())
}
