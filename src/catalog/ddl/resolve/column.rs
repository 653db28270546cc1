//! The rules for one column: its collation, size, labels and default.

use crate::base::Result;
use crate::catalog::ddl::context::Context;
use crate::catalog::ddl::syntax::{ColumnSpec, DefaultSpec, Literal};
use crate::catalog::{Collation, Column, ColumnDefault, ColumnType, ShownDefault};

/// `table` is the table's default collation, and `converted` that of CONVERT TO.
pub fn resolve(
    context: &Context<'_>,
    spec: &ColumnSpec,
    table: &Collation,
    converted: Option<&Collation>,
) -> Result<Column> {
    let mut column = spec.column.clone();
    if let Some(collation) = column.kind.collation_mut() {
        let stated = context.collation(&spec.charset, table)?;
        *collation = match converted.filter(|_| !stated.is_binary()) {
            // CONVERT TO overrides what a column states, but not a collation that is relative to the table's.
            Some(_) if spec.charset.is_relative() => stated,
            Some(converted) => converted.clone(),
            None => stated,
        };
    }
    match &mut column.kind {
        ColumnType::Text { length_bytes, collation } => {
            if let Some(length) = spec.text_length {
                *length_bytes = length_bytes_for(length.into(), collation);
            }
        }
        ColumnType::Enum { labels, collation } | ColumnType::Set { labels, collation } => {
            for literal in &spec.labels {
                let label = context.stored_text(literal, &collation.charset)?;
                labels.push(if collation.is_binary() { label } else { label.trim_end_matches(' ').to_owned() });
            }
        }
        _ if !context.is_shown => upgrade_format(context, &mut column),
        _ => {}
    }
    widen_long_varchar(context, &mut column);
    let is_old_style_timestamp = matches!(column.kind, ColumnType::Timestamp { .. })
        && column.generated.is_none()
        && !context.explicit_defaults_for_timestamp();
    column.nullable = spec.row_bound.is_none() && spec.nullable.unwrap_or(!is_old_style_timestamp);
    if let Some(default) = &spec.default {
        set_default(context, &mut column, default)?;
    }
    Ok(column)
}

pub fn set_default(context: &Context<'_>, column: &mut Column, default: &DefaultSpec) -> Result<()> {
    let holds_bytes = matches!(column.kind, ColumnType::Bit { .. })
        || column.kind.string_collation().is_some_and(Collation::is_binary);
    column.default = match default {
        // A bare CURRENT_TIMESTAMP takes the precision of its column.
        DefaultSpec::Other(ColumnDefault::CurrentTimestamp { digits: 0 }) => match column.kind {
            ColumnType::DateTime { digits } | ColumnType::Timestamp { digits } => {
                ColumnDefault::CurrentTimestamp { digits }
            }
            _ => ColumnDefault::CurrentTimestamp { digits: 0 },
        },
        DefaultSpec::Other(default) => default.clone(),
        DefaultSpec::Literal(literal) if literal.is_number && column.kind.is_number() && literal.bytes.len() < 8 => {
            let number = literal.bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
            ColumnDefault::Number(number.to_string())
        }
        DefaultSpec::Moment(_, sql) if !column.kind.is_temporal() => ColumnDefault::Expression(sql.clone()),
        DefaultSpec::Literal(literal) | DefaultSpec::Moment(literal, _) => match literal.charset.as_deref() {
            // MariaDB keeps the default of a TEXT as an expression, so the character set still matters.
            Some(charset)
                if context.is_mariadb()
                    && matches!(column.kind, ColumnType::Text { .. })
                    && !(literal.bytes.is_ascii() || charset == context.client_charset || charset == "binary") =>
            {
                ColumnDefault::Expression(format!("_{charset} x'{}'", hex::encode(&literal.bytes)))
            }
            Some(charset) if literal.bytes.is_ascii() || !(holds_bytes || charset == "binary") => {
                ColumnDefault::Text(context.convert(&literal.bytes, charset, "utf8mb4")?)
            }
            _ => ColumnDefault::Bytes(literal.bytes.clone()),
        },
    };
    let is_literal =
        matches!(column.default, ColumnDefault::Number(_) | ColumnDefault::Text(_) | ColumnDefault::Bytes(_));
    column.shown_default = (is_literal && !context.is_shown).then_some(ShownDefault::Pending);
    Ok(())
}

/// CONVERT TO CHARACTER SET, for a column that the statement does not define anew.
pub fn convert(context: &Context<'_>, column: &mut Column, to: &Collation) -> Result<()> {
    let Some(collation) = column.kind.collation_mut().filter(|collation| !collation.is_binary()) else { return Ok(()) };
    let from = std::mem::replace(collation, to.clone());
    match &mut column.kind {
        ColumnType::Text { length_bytes, .. } => {
            let bytes = (1_u64 << (8 * u32::from(*length_bytes).min(4))) - 1;
            *length_bytes = length_bytes_for(bytes / u64::from(from.max_bytes.max(1)), to).max(*length_bytes);
        }
        ColumnType::Enum { labels, .. } | ColumnType::Set { labels, .. } => {
            // Both servers keep a label's bytes, and read them in the new character set.
            for label in labels {
                let literal = Literal { bytes: context.encode(label, &from.charset)?, charset: None, is_number: false };
                *label = context.stored_text(&literal, &to.charset)?;
            }
        }
        _ => widen_long_varchar(context, column),
    }
    Ok(())
}

/// A rebuilt table has its temporal columns in the format that the server now creates.
pub fn upgrade_format(context: &Context<'_>, column: &mut Column) {
    if column.fraction_digits().is_some() {
        column.legacy_temporal = context.dialect.creates_legacy_temporals;
    }
}

/// Outside strict mode, a VARCHAR that is too long becomes a TEXT.
fn widen_long_varchar(context: &Context<'_>, column: &mut Column) {
    let limit = if context.is_mariadb() { 65_532 } else { 65_535 };
    if let ColumnType::VarChar { length, collation } = &column.kind
        && u64::from(*length) * u64::from(collation.max_bytes) > limit
        && !context.is_shown
    {
        let length_bytes = length_bytes_for((*length).into(), collation);
        column.kind = ColumnType::Text { length_bytes, collation: collation.clone() };
    }
}

fn length_bytes_for(characters: u64, collation: &Collation) -> u8 {
    match characters * u64::from(collation.max_bytes) {
        0..0x100 => 1,
        0x100..0x1_0000 => 2,
        0x1_0000..0x100_0000 => 3,
        _ => 4,
    }
}
