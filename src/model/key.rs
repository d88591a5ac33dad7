//! Keys: the names of what a write made stale.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smol_str::SmolStr;

/// A rule's index in the pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RuleId(pub u32);

impl RuleId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Form {
    /// One cache key: `product:42`.
    Exact,
    /// Every key of a rule: `product:*`. Each `*` stands for a placeholder.
    Wide,
    /// One absolute URL.
    Url,
    /// Every URL that starts with this text.
    Prefix,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    pub rule: RuleId,
    pub form: Form,
    pub text: SmolStr,
}

const WIDE_TAG: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b',');
const EXACT_TAG: &AsciiSet = &WIDE_TAG.add(b'*');

impl Key {
    pub fn new(rule: RuleId, form: Form, text: &str) -> Key {
        Key { rule, form, text: SmolStr::new(text) }
    }

    /// The spelling for HTTP headers and the sketch.
    pub fn tag(&self) -> Cow<'_, str> {
        let escaped = if self.form == Form::Wide { WIDE_TAG } else { EXACT_TAG };
        utf8_percent_encode(&self.text, escaped).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_escape_what_headers_and_wide_keys_use() {
        let tag = |form, text| Key::new(RuleId(0), form, text).tag().into_owned();
        assert_eq!(tag(Form::Exact, "p:a b,c%*\r\né[\x7f"), "p:a%20b%2Cc%25%2A%0D%0A%C3%A9[%7F");
        assert_eq!(tag(Form::Wide, "a b:*"), "a%20b:*");
    }
}
