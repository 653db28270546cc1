//! Maxwell's encoding of each column type.

use super::wkt;
use crate::base::Result;
use crate::catalog::Column;
use crate::sink::model::json::JsonBuffer;
use crate::sql::quote_name;
use crate::value::Value;

#[inline]
pub fn write_value(column: &Column, value: Value<'_>, out: &mut Vec<u8>) -> Result<()> {
    let digits = || column.fraction_digits().unwrap_or(0);
    match value {
        Value::Int(number) => out.integer(number),
        Value::UInt(number) | Value::Bit(number) => out.integer(number),
        Value::Float(number) => out.float(number),
        Value::Double(number) => out.float(number),
        Value::Decimal(number) => out.raw(number.text),
        Value::Year(year) => out.integer(year),
        Value::Date(date) => out.quoted(|out| date.write(out)),
        Value::Time(time) => out.quoted(|out| time.write(digits(), out)),
        Value::DateTime(moment) => out.quoted(|out| moment.write(digits(), out)),
        Value::Timestamp(moment) => out.quoted(|out| moment.to_utc().write(digits(), out)),
        Value::Enum { number: 0, .. } | Value::Geometry { wkb: [], .. } => out.raw("null"),
        Value::Text(text) | Value::Enum { label: text, .. } | Value::Uuid(text) | Value::Inet(text) => out.string(text),
        Value::Bytes(bytes) => out.base64(bytes),
        Value::Set { bits: 0, .. } => out.raw("[]"),
        Value::Set { labels, .. } => out.array(labels.split(','), |out, label| _ = out.string(label)),
        Value::Json(json) => out.raw(json),
        Value::Geometry { wkb, .. } => {
            let place = |error: crate::base::Error| error.at(format_args!("column {}", quote_name(&column.name)));
            wkt::write(wkb, out.raw("\"")).map_err(place)?;
            out.raw("\"")
        }
        Value::Vector(vector) => out.array(vector.elements(), |out, element| _ = out.float(element)),
    };
    Ok(())
}
