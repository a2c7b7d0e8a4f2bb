//! Which of a client's `x-amz-` headers we sign in its place.
//!
//! S3 keeps gaining headers, so those that concern only the object itself are listed, and a write
//! with any other is refused. Dropping it instead could do harm: a copy that lost its source would
//! replace the object with nothing.

use http::HeaderName;

use crate::route::refusal::Refusal;

pub static COPY_SOURCE: HeaderName = HeaderName::from_static("x-amz-copy-source");

/// What describes the client or its own signature. A request means the same without these.
const CLIENT_ONLY: [&str; 5] = ["api-version", "date", "security-token", "te", "user-agent"];
/// What a read may ask for when it bypasses the cache. A final `-` stands for any ending.
const OF_READS: [&str; 7] = [
    "checksum-",
    "expected-bucket-owner",
    "max-parts",
    "object-attributes",
    "optional-object-attributes",
    "part-number-marker",
    "server-side-encryption-customer-",
];
const OF_WRITES: [&str; 19] = [
    "content-sha256",
    "copy-source",
    "copy-source-",
    "decoded-content-length",
    "if-match-",
    "meta-",
    "metadata-directive",
    "mp-object-size",
    "sdk-checksum-algorithm",
    "server-side-encryption",
    "server-side-encryption-bucket-key-enabled",
    "server-side-encryption-context",
    "source-expected-bucket-owner",
    "storage-class",
    "tagging",
    "tagging-directive",
    "trailer",
    "website-redirect-location",
    "write-offset-bytes",
];
/// Canned ACLs that open nothing to anyone but the owners. Some clients send one by default.
const PRIVATE_ACLS: [&[u8]; 2] = [b"private", b"bucket-owner-full-control"];

pub const ACL: Refusal =
    Refusal::forbidden("this route signs no ACLs, grants, policies or form uploads (sign_acls)");
pub const UNKNOWN: Refusal = Refusal::forbidden(
    "this route does not sign one of the request's x-amz- directives \
     (its request_headers can set or remove a header)",
);

fn is_among(name: &str, parts: &[&str]) -> bool {
    name.strip_prefix("x-amz-").is_some_and(|name| {
        parts.iter().any(|part| name == *part || part.ends_with('-') && name.starts_with(part))
    })
}

fn is_acl(name: &str) -> bool {
    is_among(name, &["acl", "grant-"])
}

/// Whether a header goes upstream, in a request that has been allowed and bypasses the cache.
pub fn is_forwarded(name: &str, is_read: bool) -> bool {
    is_among(name, &OF_READS) || !is_read && (is_among(name, &OF_WRITES) || is_acl(name))
}

/// Checks one directive of a write. `name` is in lower case.
pub fn check(name: &str, value: &[u8], sign_acls: bool) -> Result<(), Refusal> {
    if is_acl(name) {
        let is_private = name == "x-amz-acl" && PRIVATE_ACLS.contains(&value);
        return if sign_acls || is_private { Ok(()) } else { Err(ACL) };
    }
    if is_forwarded(name, false) || is_among(name, &CLIENT_ONLY) { Ok(()) } else { Err(UNKNOWN) }
}
