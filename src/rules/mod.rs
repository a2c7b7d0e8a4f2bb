//! RFC 9110 and RFC 9111 as pure functions. Time is an argument.

mod conditional;
mod date;
mod directives;
mod fields;
mod freshness;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod invalidation;
mod multipart;
mod range;
mod request_directives;
mod storing;
mod syntax;
mod validation;
mod vary;

pub use conditional::{
    CONDITIONS, Precondition, is_conditional, names_another_version, not_modified_headers,
    precondition,
};
pub use date::{Timestamp, add_date, date_in};
pub use directives::{FieldScope, ResponseDirectives};
pub use fields::{
    carries_credentials, retry_after, strip_content_checksums, strip_hop_by_hop, tags,
};
pub use freshness::{Freshness, Usability, is_origin_error};
pub use invalidation::invalidated;
pub use multipart::Multipart;
pub use range::{ContentRange, RangeError, RangeSpec, Ranges, content_range, unsatisfied_range};
pub use request_directives::RequestDirectives;
pub use storing::{Assessment, Audience, Exchange, Unstorable, assess, needs_force};
pub use validation::{
    add_validators, freshens, has_new_metadata, head_matches, same_validators, same_version,
    strong_validator, update,
};
pub use vary::Vary;

/// Headers from lines of `Name: value`.
#[cfg(test)]
fn headers(lines: &str) -> http::HeaderMap {
    let mut headers = http::HeaderMap::new();
    for (name, value) in lines.lines().filter_map(|line| line.split_once(':')) {
        let name: http::HeaderName = name.trim().parse().unwrap();
        headers.append(name, value.trim().parse().unwrap());
    }
    headers
}
