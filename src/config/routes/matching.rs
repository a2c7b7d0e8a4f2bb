//! Which requests a route takes.

use std::net::Ipv6Addr;

use http::Method;

use crate::config::field::{Checked, Field};

/// Reads a value or a list of them. An empty list is refused, since it would read as "any".
pub fn one_or_more<T>(field: &Field, parse: fn(&str) -> Result<T, String>) -> Checked<Vec<T>> {
    let values = field.not_blank()?.each(|item| item.parse(parse))?;
    if field.is_set() && values.is_empty() {
        return Err(field.fault("is an empty list; give it a value, or remove the key"));
    }
    Ok(values)
}

/// Whether every value that `later` matches is matched by `first`. No pattern means any value.
pub fn covers(first: &[String], later: &[String], includes: fn(&str, &str) -> bool) -> bool {
    let is_covered = |later: &String| first.iter().any(|first| includes(first, later));
    first.is_empty() || !later.is_empty() && later.iter().all(is_covered)
}

pub fn host_pattern(text: &str) -> Result<String, String> {
    let host = text.trim_end_matches('.').to_ascii_lowercase();
    let literal = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let in_label = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    let is_label = |label: &str| !label.is_empty() && label.chars().all(in_label);
    if literal.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
        || host.strip_prefix("*.").unwrap_or(&host).split('.').all(is_label)
    {
        return Ok(host);
    }
    Err("is not a host name; write it in ASCII with no scheme, port or path, \
         like img.example.com or \"*.example.com\""
        .to_owned())
}

pub fn path_prefix(text: &str) -> Result<String, String> {
    let complaint = if !text.starts_with('/') {
        "must start with /"
    } else if text.contains(['?', '#']) || text.contains(char::is_control) {
        "must be a path, with no query or fragment"
    } else if text.ends_with('*') {
        "is matched as plain text and covers all that follows it; leave out the *"
    } else if text.contains("/./") || text.contains("/../") {
        "must not hold `.` or `..`"
    } else {
        return Ok(text.to_owned());
    };
    Err(complaint.to_owned())
}

pub fn path_suffix(text: &str) -> Result<String, String> {
    let complaint = if text.contains(['?', '#']) || text.contains(char::is_control) {
        "must be the end of a path, with no query or fragment"
    } else if text.contains(['*', '|', '\\']) || text.ends_with('$') {
        "is matched as plain text; write a list like [.m3u8, .mpd]"
    } else {
        return Ok(text.to_owned());
    };
    Err(complaint.to_owned())
}

/// GET brings HEAD with it, as RFC 9110 requires of a server.
pub fn methods(field: &Field) -> Checked<Vec<Method>> {
    let listed = one_or_more(field, |text| match text.to_ascii_uppercase().as_str() {
        "PURGE" => Err("is allowed by the route's `purge` setting, not by this list".to_owned()),
        name => {
            let method = name.parse::<Method>().ok().filter(|_| !name.contains(['*', '|']));
            method.ok_or("is not one method; write a list like [GET, HEAD]".to_owned())
        }
    })?;
    let head = listed.contains(&Method::GET).then_some(Method::HEAD);
    let mut methods = Vec::new();
    for method in listed.into_iter().chain(head) {
        if !methods.contains(&method) {
            methods.push(method);
        }
    }
    Ok(methods)
}
