//! Whether a cached value says the same as the database, though an application wrote it in its own way.

use bigdecimal::BigDecimal;
use serde_json::Value;

/// `None` if the two have nothing in common to go by. `truth` is `None` for a row that is gone.
pub fn agrees(cached: &[u8], truth: Option<&[u8]>) -> Option<bool> {
    if Some(cached) == truth {
        return Some(true);
    }
    let cached: Value = serde_json::from_slice(cached).ok()?;
    match truth {
        Some(truth) => same(&cached, &serde_json::from_slice(truth).ok()?),
        // Applications also cache the fact that something is missing.
        None => cached.as_object().map(|fields| fields.is_empty() || fields.contains_key("error")),
    }
}

fn same(cached: &Value, truth: &Value) -> Option<bool> {
    let all =
        |verdicts: &mut dyn Iterator<Item = Option<bool>>| verdicts.flatten().reduce(|a, b| a && b);
    match (cached, truth) {
        _ if cached == truth => Some(true),
        (Value::Object(cached), Value::Object(truth)) => {
            let plain = |name: &str| name.replace('_', "").to_lowercase();
            let pairs = cached.iter().filter_map(|(name, value)| {
                let alike = || {
                    truth
                        .iter()
                        .find(|(other, _)| plain(other) == plain(name))
                        .map(|(_, value)| value)
                };
                Some((value, truth.get(name).or_else(alike)?))
            });
            all(&mut pairs.map(|(cached, truth)| same(cached, truth)))
        }
        (Value::Array(cached), Value::Array(truth)) if cached.len() != truth.len() => Some(false),
        (Value::Array(cached), Value::Array(truth)) => {
            all(&mut cached.iter().zip(truth).map(|(a, b)| same(a, b)))
        }
        (Value::Object(_) | Value::Array(_), _) | (_, Value::Object(_) | Value::Array(_)) => None,
        _ => {
            let [a, b] = [cached, truth]
                .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
            // Comparing huge exponents would take long.
            let number = |text: &str| {
                text.parse::<BigDecimal>()
                    .ok()
                    .filter(|n| n.fractional_digit_count().unsigned_abs() < 1000)
            };
            let time =
                |text: &str| text.parse::<jiff::Timestamp>().ok().map(|time| time.as_millisecond());
            Some(
                a == b
                    || number(&a).is_some_and(|a| Some(a) == number(&b))
                    || time(&a).is_some_and(|a| Some(a) == time(&b)),
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_is_no_difference_and_a_value_is() {
        let row = br#"{"id":1,"unit_price":12.50,"at":"2024-02-29T10:00:00.123456+00:00"}"#;
        for (cached, verdict) in [
            (
                r#"{"id":"1","unitPrice":"12.5","at":"2024-02-29T11:00:00.123+01:00","extra":1}"#,
                Some(true),
            ),
            (r#"{"id":1,"unitPrice":13}"#, Some(false)),
            (r#"{"other":1}"#, None),
            ("<html>", None),
        ] {
            assert_eq!(agrees(cached.as_bytes(), Some(row)), verdict, "{cached}");
        }
        assert_eq!([agrees(row, None), agrees(b"[1]", Some(b"[]"))], [Some(false); 2]);
    }
}
