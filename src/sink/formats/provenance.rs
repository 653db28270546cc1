//! What fkrelay says of rows beyond the format's own fields: the cascade or the repair that they come from, and the
//! cells that they lack.

use std::collections::hash_map::Entry;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::cells::CellWriter;
use crate::base::Result;
use crate::log::{Cause, RepairCause, RowOrigin, Rows};
use crate::sink::model::json::JsonBuffer;
use crate::sink::model::plan::{CascadeTemplate, OutputPlanner, PublishedTable};

/// The cascade that added a group of rows, as their `cascade` field tells of it.
pub struct Cascade {
    pub template: Rc<CascadeTemplate>,
    pub action: &'static str,
    pub depth: u8,
    /// Where the parent's key lies in `Provenance::json`.
    key: Range<usize>,
}

/// The cascade that added some rows, and the cells that they lack. It describes the rows of one event at a time.
#[derive(Default)]
pub struct Provenance {
    pub cascade: Option<Cascade>,
    /// The reason for a repair's rows.
    pub repair: Option<&'static str>,
    /// The names of the published columns whose cells are not known.
    pub unavailable: Vec<String>,
    /// The fields that say all that, after their comma. Empty for ordinary rows.
    pub json: Vec<u8>,
    /// The templates made so far, by the child's version, the constraint's place and the parent's version.
    templates: FxHashMap<(u64, usize, u64), Rc<CascadeTemplate>>,
}

impl Provenance {
    /// The referenced columns of the parent, as a JSON object.
    pub fn parent_key(&self) -> &[u8] {
        self.cascade.as_ref().map_or(&[], |cascade| &self.json[cascade.key.clone()])
    }

    pub fn describe(
        &mut self,
        published: &PublishedTable,
        &Rows { origin, lacks, .. }: &Rows<'_>,
        planner: &OutputPlanner<'_>,
        cells: &mut CellWriter,
    ) -> Result<()> {
        let (cause, repair) = match origin {
            RowOrigin::Binlog(annotation) => (annotation.cause.as_ref(), None),
            RowOrigin::Batch(part) => (None, part.cause),
        };
        self.json.clear();
        self.unavailable.clear();
        self.cascade = cause.map(|cause| self.open_cascade(published, cause, planner, cells)).transpose()?;
        if !lacks.is_empty() {
            let lacking = published.fields.iter().filter(|field| lacks.columns.contains(&field.column));
            self.unavailable.extend(lacking.map(|field| published.table.columns[field.column].name.clone()));
        }
        if !self.unavailable.is_empty() {
            self.json.raw(r#","unavailable":"#).array(&self.unavailable, |out, name| _ = out.string(name));
        }
        self.json.extend(cause.map(|_| b'}'));
        self.repair = repair.map(RepairCause::name);
        self.repair.inspect(|reason| _ = self.json.raw(r#","repair":"#).string(reason));
        Ok(())
    }

    /// Writes the `cascade` field up to its closing brace.
    fn open_cascade(
        &mut self,
        child: &PublishedTable,
        cause: &Cause,
        planner: &OutputPlanner<'_>,
        cells: &mut CellWriter,
    ) -> Result<Cascade> {
        let place = (child.table.version, cause.key_index, cause.parent_version);
        let template = match self.templates.entry(place) {
            Entry::Occupied(known) => Rc::clone(known.get()),
            Entry::Vacant(new) => Rc::clone(new.insert(planner.cascade_template(&child.table, cause)?.into())),
        };
        let (out, action) = (&mut self.json, cause.action.name());
        out.raw(&template.opening).raw(action).raw(r#"","depth":"#).integer(cause.depth).raw(&template.middle);
        let start = out.len();
        let key =
            template.key.iter().zip(cause.key_cells()).filter_map(|(field, cell)| Some((field.as_ref()?, Some(cell))));
        cells.fields(&template.parent, key, out.raw("{"))?;
        let key = start..out.raw("}}").len() - 1;
        Ok(Cascade { template, action, depth: cause.depth, key })
    }
}
