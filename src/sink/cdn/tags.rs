//! How a CDN spells tags. The origin must use the same spelling, which `purgeline explain` shows.

use std::fmt::Write;

use crate::config::Section;
use crate::model::key::Key;

#[derive(Clone, Debug)]
pub struct TagStyle {
    pub header: String,
    pub separator: &'static str,
    /// Whether the separator also opens and closes the list.
    pub enclosed: bool,
    /// Characters that a tag may not have here. They are percent-encoded.
    pub escape: String,
    pub lowercase: bool,
    pub max_length: usize,
    /// How many tags the CDN keeps for one response, and how long their header may be.
    pub max_tags: usize,
    pub max_header: usize,
}

impl TagStyle {
    pub fn new(
        header: &str,
        separator: &'static str,
        max_length: usize,
        max_tags: usize,
        max_header: usize,
    ) -> TagStyle {
        TagStyle {
            header: header.into(),
            separator,
            enclosed: false,
            escape: String::new(),
            lowercase: false,
            max_length,
            max_tags,
            max_header,
        }
    }

    pub fn overridden(self, section: &Section) -> TagStyle {
        TagStyle {
            header: section.string("header").unwrap_or(self.header),
            escape: section.string("escape").unwrap_or(self.escape),
            lowercase: section.flag("lowercase").unwrap_or(self.lowercase),
            max_length: section.count("max_length", 1..=1 << 20).unwrap_or(self.max_length),
            ..self
        }
    }

    /// `None` if it is too long. Such a key widens, so its response is reached by its wide tag.
    pub fn spell(&self, key: &Key) -> Option<String> {
        let mut tag = String::new();
        for character in key.tag().chars() {
            if character != '%' && self.escape.contains(character) {
                let _ = write!(tag, "%{:02X}", u32::from(character));
            } else {
                tag.push(character);
            }
        }
        if self.lowercase {
            tag.make_ascii_lowercase();
        }
        Some(tag).filter(|tag| tag.len() <= self.max_length)
    }

    /// The header for a response with these keys. `None` if the CDN would drop some of its tags.
    pub fn header(&self, keys: &[Key]) -> Option<(String, String)> {
        let tags: Vec<String> = keys.iter().filter_map(|key| self.spell(key)).collect();
        let end = if self.enclosed { self.separator } else { "" };
        let value = format!("{end}{}{end}", tags.join(self.separator));
        (tags.len() <= self.max_tags && value.len() <= self.max_header)
            .then(|| (self.header.clone(), value))
    }
}
