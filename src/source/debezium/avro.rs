//! Avro in Confluent's framing, rewritten as the JSON that the same record would have been.

use std::sync::Arc;

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value as Avro;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value as Json;

use super::schema::{RowSchema, row_schema};

const MAX_ALLOCATION: usize = 16 << 20;

pub struct AvroSchema {
    schema: Schema,
    pub row: Arc<RowSchema>,
}

/// The schema's id and the data, if `bytes` start as no JSON can.
pub fn unframe(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (id, data) = bytes.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), data))
}

impl AvroSchema {
    pub fn parse(text: &str) -> Result<AvroSchema, String> {
        apache_avro::util::max_allocation_bytes(MAX_ALLOCATION);
        let json: Json = serde_json::from_str(text).map_err(|_| "its schema is not Avro")?;
        let schema =
            Schema::parse_str(text).map_err(|error| format!("its schema is not valid: {error}"))?;
        Ok(AvroSchema { schema, row: Arc::new(row_schema(&json)) })
    }

    pub fn to_json(&self, mut data: &[u8]) -> Result<String, String> {
        let value = GenericDatumReader::builder(&self.schema)
            .build()
            .and_then(|reader| reader.read_value(&mut data));
        value
            .ok()
            .filter(|_| data.is_empty())
            .map(|value| json(value).to_string())
            .ok_or_else(|| "it does not match its Avro schema".into())
    }
}

fn json(value: Avro) -> Json {
    match value {
        Avro::Null => Json::Null,
        Avro::Boolean(truth) => truth.into(),
        Avro::Int(number) | Avro::Date(number) | Avro::TimeMillis(number) => number.into(),
        Avro::Long(number)
        | Avro::TimeMicros(number)
        | Avro::TimestampMillis(number)
        | Avro::TimestampMicros(number) => number.into(),
        Avro::Float(number) => number.into(),
        Avro::Double(number) => number.into(),
        Avro::String(text) | Avro::Enum(_, text) => text.into(),
        Avro::Uuid(uuid) => uuid.to_string().into(),
        Avro::Bytes(bytes) | Avro::Fixed(_, bytes) => STANDARD.encode(bytes).into(),
        Avro::Decimal(decimal) => STANDARD
            .encode(bigdecimal::num_bigint::BigInt::from(decimal).to_signed_bytes_be())
            .into(),
        Avro::Union(_, inner) => json(*inner),
        Avro::Array(items) => items.into_iter().map(json).collect(),
        Avro::Record(fields) => {
            fields.into_iter().map(|(name, value)| (name, json(value))).collect()
        }
        // No encoding reads an empty object, so such a value is unknown, and not NULL.
        _ => Json::Object(serde_json::Map::new()),
    }
}
