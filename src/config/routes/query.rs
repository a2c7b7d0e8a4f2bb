//! Which query parameters a route sends upstream, and which of those it keys.

use crate::config::field::{Checked, Field};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    pub filter: QueryFilter,
    /// Patterns of parameters that go upstream, whatever the filter says, but are not keyed.
    pub unkeyed: Vec<String>,
    pub sort: bool,
}

/// Names of query parameters, in which `*` matches any text.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum QueryFilter {
    #[default]
    All,
    Ignore(Vec<String>),
    Keep(Vec<String>),
}

pub fn read(field: &Field) -> Checked<Query> {
    let [ignore, keep, unkeyed, sort] = field.keys(["ignore", "keep", "unkeyed", "sort"])?;
    let parameter = |field: &Field| {
        field.parse(|name| match name.contains([',', '&', '=', '?']) {
            true => Err("is not one parameter's name; write a list like [w, h]".to_owned()),
            false => Ok(name.to_owned()),
        })
    };
    let filter = match (ignore.is_set(), keep.not_blank()?.is_set()) {
        (true, true) => return Err(keep.fault("cannot be set together with `ignore`")),
        (true, false) => QueryFilter::Ignore(ignore.each(parameter)?),
        (false, true) => QueryFilter::Keep(keep.each(parameter)?),
        (false, false) => QueryFilter::All,
    };
    Ok(Query { filter, unkeyed: unkeyed.each(parameter)?, sort: sort.flag()? })
}
