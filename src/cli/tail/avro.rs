//! Avro records back to values as SELECT shows them. The decoding is apache-avro's, not Rowcast's own.

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value;
use serde_json::Value as Json;

use crate::avro::Registered;
use crate::avro::read::decimal_text;
use crate::binlog::temporal::MICROS_PER_DAY;
use crate::binlog::{Flavor, big_endian};
use crate::table::{CatalogColumn, Cell, SqlType};

struct Field {
    column: String,
    schema: Json,
    sql: Option<SqlType>,
}

/// Reads the keys or values of one schema.
pub struct Reader {
    pub registered: Registered,
    schema: Schema,
    /// Of an envelope's rows, or of the record itself.
    fields: Vec<Field>,
}

impl Field {
    fn new(field: &Json) -> Self {
        let column = field.get("sqlName").unwrap_or(&field["name"]).as_str().unwrap_or_default().to_owned();
        let declared = |name: &str| {
            CatalogColumn { column_type: name.into(), ..CatalogColumn::default() }.sql_type(Flavor::MySql).ok()
        };
        Self { column, schema: field["type"].clone(), sql: field["sqlType"].as_str().and_then(declared) }
    }
}

impl Reader {
    pub fn new(registered: Registered) -> Result<Self, String> {
        let schema = &registered.schema;
        let row = if registered.is_envelope() { &schema["fields"][0]["type"][1] } else { schema };
        let fields = row["fields"].as_array().into_iter().flatten().map(Field::new).collect();
        Ok(Self { schema: Schema::parse(schema.clone()).map_err(|error| error.to_string())?, fields, registered })
    }

    /// `originals` has the exact texts of impossible dates, by side.
    pub fn read(&self, mut datum: &[u8], originals: &Json) -> Result<Json, String> {
        // Confluent's serializers send a schema of bytes alone without a length.
        if self.schema == Schema::Bytes {
            return Ok(Cell::Bytes(datum).to_json(&SqlType::Json));
        }
        let value = GenericDatumReader::builder(&self.schema).build().and_then(|reader| reader.read_value(&mut datum));
        let value = value.map_err(|_| "it does not fit its schema")?;
        let Value::Record(parts) = &value else { return Ok(readable(&value, &self.registered.schema, None)) };
        if !self.registered.is_envelope() {
            return Ok(self.row(parts, originals.get("after").unwrap_or(&originals["before"])));
        }
        let part = |(name, value): &(String, Value)| match value {
            Value::Union(_, row) if let ("before" | "after", Value::Record(values)) = (name.as_str(), &**row) => {
                (name.clone(), self.row(values, &originals[name]))
            }
            _ => (name.clone(), readable(value, &Json::Null, None)),
        };
        Ok(parts.iter().map(part).collect())
    }

    fn row(&self, values: &[(String, Value)], originals: &Json) -> Json {
        let value = |(field, (name, value)): (&Field, &(String, Value))| {
            let original = originals.get(name).cloned();
            (field.column.clone(), original.unwrap_or_else(|| readable(value, &field.schema, field.sql.as_ref())))
        };
        self.fields.iter().zip(values).map(value).collect()
    }
}

/// `sql` is unknown under `types: debezium`, where the schema's own names say enough.
fn readable(value: &Value, schema: &Json, sql: Option<&SqlType>) -> Json {
    let shown = |cell: Cell<'_>, fallback: SqlType| cell.to_json(sql.unwrap_or(&fallback));
    let instant = |ticks: i64, micros: i64, digits| {
        shown(Cell::Instant(ticks.saturating_mul(micros)), SqlType::DateTime { digits })
    };
    let date = |days: i32| Cell::Instant(i64::from(days).saturating_mul(MICROS_PER_DAY)).to_json(&SqlType::Date);
    let name = schema["connect.name"].as_str().and_then(|name| name.strip_prefix("io.debezium.time."));
    match (value, sql, name) {
        (Value::Union(branch, value), ..) => readable(value, &schema[*branch as usize], sql),
        (Value::Boolean(bit), Some(SqlType::Bit { .. }), _) => u8::from(*bit).into(),
        (Value::Boolean(value), ..) => (*value).into(),
        (Value::Date(days), ..) | (Value::Int(days), _, Some("Date")) => date(*days),
        (Value::Long(micros), Some(SqlType::Time { .. }), _) | (Value::Long(micros), _, Some("MicroTime")) => {
            shown(Cell::Time(*micros), SqlType::Time { digits: 6 })
        }
        (Value::TimestampMillis(millis) | Value::LocalTimestampMillis(millis), ..)
        | (Value::Long(millis), _, Some("Timestamp")) => instant(*millis, 1000, 3),
        (Value::TimestampMicros(micros) | Value::LocalTimestampMicros(micros), ..)
        | (Value::Long(micros), _, Some("MicroTimestamp")) => instant(*micros, 1, 6),
        (Value::Int(number) | Value::TimeMillis(number), ..) => (*number).into(),
        (Value::Long(number), ..) => (*number).into(),
        (Value::Float(number), ..) => shown(Cell::Float(*number), SqlType::Float),
        (Value::Double(number), ..) => (*number).into(),
        (Value::Decimal(unscaled), ..) => {
            let text = Vec::try_from(unscaled)
                .ok()
                .and_then(|bytes| decimal_text(&bytes, schema["scale"].as_u64().unwrap_or(0)));
            match (text, sql) {
                (Some(text), Some(SqlType::Int { .. })) => text.parse().unwrap_or_default(),
                (text, _) => text.into(),
            }
        }
        (Value::Bytes(bits), Some(SqlType::Bit { .. }), _) => big_endian(bits).into(),
        (Value::Bytes(bytes), ..) => shown(Cell::Bytes(bytes), SqlType::Json),
        (Value::String(text), ..) => text.as_str().into(),
        (Value::Array(items), ..) => items.iter().map(|item| readable(item, &Json::Null, None)).collect(),
        (Value::Record(fields), ..) => {
            fields.iter().map(|(name, value)| (name, readable(value, &Json::Null, None))).collect()
        }
        _ => Json::Null,
    }
}
