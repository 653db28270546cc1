//! What fkrelay says of rows beyond the format's own fields: the cascade that added them, and the cells that they lack.

use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::cells::CellWriter;
use crate::error::Result;
use crate::log::{Cause, Lacks};
use crate::sink::model::json::JsonBuffer;
use crate::sink::model::plan::{Link, Planner, Shape};

pub struct Cascade {
    pub link: Rc<Link>,
    pub action: &'static str,
    pub depth: u8,
    /// Where the parent's key lies in `Provenance::json`.
    key: Range<usize>,
}

/// It describes the rows of one event at a time.
#[derive(Default)]
pub struct Provenance {
    pub cascade: Option<Cascade>,
    /// The names of the published columns whose cells are not known.
    pub unavailable: Vec<String>,
    /// The field that says both, after its comma. Empty for ordinary rows.
    pub json: Vec<u8>,
    /// By the child's version, the constraint's place and the parent's version.
    links: FxHashMap<(u64, usize, u64), Rc<Link>>,
}

impl Provenance {
    /// The referenced columns of the parent, as a JSON object.
    pub fn parent_key(&self) -> &[u8] {
        self.cascade.as_ref().map_or(&[], |cascade| &self.json[cascade.key.clone()])
    }

    pub fn describe(
        &mut self,
        shape: &Shape,
        (cause, lacks): (Option<&Cause>, &Lacks),
        planner: &Planner<'_>,
        cells: &mut CellWriter,
    ) -> Result<()> {
        self.json.clear();
        self.unavailable.clear();
        self.cascade = cause.map(|cause| self.open_cascade(shape, cause, planner, cells)).transpose()?;
        if !lacks.is_empty() {
            let lacking = shape.fields.iter().filter(|field| lacks.columns.contains(&field.column));
            self.unavailable.extend(lacking.map(|field| shape.table.columns[field.column].name.clone()));
        }
        if !self.unavailable.is_empty() {
            self.json.raw(r#","unavailable":"#).array(&self.unavailable, |out, name| _ = out.string(name));
        }
        self.json.extend(cause.map(|_| b'}'));
        Ok(())
    }

    /// Writes the `cascade` field up to its closing brace.
    fn open_cascade(
        &mut self,
        child: &Shape,
        cause: &Cause,
        planner: &Planner<'_>,
        cells: &mut CellWriter,
    ) -> Result<Cascade> {
        let place = (child.table.version, cause.key_index, cause.parent_version);
        let link = match self.links.get(&place) {
            Some(link) => Rc::clone(link),
            None => Rc::clone(self.links.entry(place).insert_entry(planner.link(&child.table, cause)?.into()).get()),
        };
        let (out, action) = (&mut self.json, cause.action.name());
        let start =
            out.raw(&link.opening).raw(action).raw(r#"","depth":"#).integer(cause.depth).raw(&link.middle).len();
        let key =
            link.key.iter().zip(cause.key_cells()).filter_map(|(field, cell)| Some((field.as_ref()?, Some(cell))));
        cells.fields(&link.parent, key, out.raw("{"))?;
        let key = start..out.raw("}}").len() - 1;
        Ok(Cascade { link, action, depth: cause.depth, key })
    }
}
