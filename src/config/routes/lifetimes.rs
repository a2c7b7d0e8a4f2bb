//! How long a route's responses are fresh, and how long they may be served stale.

use std::time::Duration;

use crate::config::field::{Checked, Field};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl {
    /// For successes that state no lifetime.
    pub default: Option<Duration>,
    /// For 404 and 410 answers that state no lifetime.
    pub negative: Option<Duration>,
    /// Replaces the lifetime that a success states.
    pub overriding: Option<Duration>,
    /// Like `overriding`, but also overrules private, no-cache and no-store.
    pub force: Option<Duration>,
    /// For redirects that state no lifetime.
    pub redirect: Option<Duration>,
}

/// For responses that neither state nor forbid their own (RFC 5861).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stale {
    pub while_revalidate: Option<Duration>,
    pub if_error: Option<Duration>,
}

/// Ten years, which is for ever to a cache.
const LONGEST_TTL: Duration = Duration::from_secs(10 * 31_557_600);

pub fn ttl(field: &Field) -> Checked<Ttl> {
    if field.is_set() && !field.is_map() {
        return Err(field.fault("say which lifetime it is, like {default: 1h} or {override: 1h}"));
    }
    let [default, negative, overriding, force, redirect] =
        field.keys(["default", "negative", "override", "force", "redirect"])?;
    if overriding.is_set() && force.is_set() {
        return Err(force.fault("cannot be set together with `override`"));
    }
    let overriding = lifetime(overriding)?;
    Ok(Ttl {
        default: lifetime(default)?,
        negative: lifetime(negative)?,
        overriding,
        force: lifetime(force)?,
        redirect: lifetime(redirect)?,
    })
}

pub fn stale(field: &Field) -> Checked<Stale> {
    if field.is_set() && !field.is_map() {
        return Err(field.fault("say when, like {while_revalidate: 1m} or {if_error: 1d}"));
    }
    let [while_revalidate, if_error] = field.keys(["while_revalidate", "if_error"])?.map(lifetime);
    Ok(Stale { while_revalidate: while_revalidate?, if_error: if_error? })
}

fn lifetime(field: Field) -> Checked<Option<Duration>> {
    field.optional(|field| field.duration(Duration::ZERO..=LONGEST_TTL))
}
