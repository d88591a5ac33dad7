//! Text as people save and write it: encodings, `${NAME}`, durations and secrets.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use crate::model::problem::Problem;

const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_DURATION: Duration = Duration::from_secs(10 * 366 * 86_400);

/// Text that must not reach a log or a status page.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Secret {
        Secret(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

pub fn read(path: &Path) -> Result<String, Problem> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            Problem::error(
                format!("cannot read the file: {error}"),
                "check the path and its permissions",
            )
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Problem::error(
            "the file is larger than 16 MiB",
            "check that this is the right file",
        ));
    }
    let text = decode(&bytes)?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, Problem> {
    let unreadable = |cause: String| Problem::error(cause, "save the file as UTF-8");
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes.to_vec()).map_err(|error| {
                let line = bytes[..error.utf8_error().valid_up_to()].split(|&b| b == b'\n').count();
                unreadable(format!("line {line} is not UTF-8; it may be in a legacy code page"))
            });
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units)
        .ok()
        .filter(|text| rest.is_empty() && !text.contains('\0'))
        .ok_or_else(|| unreadable("the file is neither UTF-8 nor valid UTF-16".into()))
}

/// Replaces each `${NAME}` by what `variable` gives for it. `$${` stands for a literal `${`.
pub fn interpolate(
    text: &str,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<String, Problem> {
    let mut result = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        result.push_str(before);
        if before.ends_with('$') {
            result.push('{');
            rest = after;
            continue;
        }
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
        };
        let Some((name, tail)) = after.split_once('}').filter(|(name, _)| is_name(name)) else {
            return Err(Problem::error(
                "`${` is not followed by a variable's name and `}`",
                "write ${NAME}, or $${ for the characters themselves",
            ));
        };
        result.push_str(&variable(name).ok_or_else(|| {
            Problem::error(
                format!("the environment variable {name} is not set"),
                format!("export {name}, or write the value in the file"),
            )
        })?);
        rest = tail;
    }
    Ok(result + rest)
}

pub fn duration(text: &str) -> Result<Duration, Problem> {
    text.trim()
        .parse::<jiff::Span>()
        .and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()))
        .ok()
        .and_then(|signed| Duration::try_from(signed).ok())
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| {
            Problem::error(
                format!("`{text}` is not a duration between zero and ten years"),
                r#"write a number and a unit, such as "10ms", "2s", "5m", "1h" or "7d""#,
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_read_once_and_can_be_escaped() {
        let fill = |text| interpolate(text, |name| (name == "A").then(|| "${B}".into()));
        assert_eq!(fill("x${A}y $1 $${A}").unwrap(), "x${B}y $1 ${A}");
        assert!(fill("${B}").unwrap_err().cause.contains("B is not set"));
        assert!(fill("${A").is_err());
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!(duration("1.5s").unwrap(), Duration::from_millis(1500));
        assert_eq!(duration("7d").unwrap(), Duration::from_secs(7 * 86_400));
        for bad in ["10", "-1s", "", "1 month", "99999d"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }
}
