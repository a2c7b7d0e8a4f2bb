//! The request headers that a plain hit allows, by what they do to it.

const INERT: [&str; 16] = [
    "accept",
    "user-agent",
    "accept-encoding",
    "accept-language",
    "referer",
    "cookie",
    "origin",
    "priority",
    "dnt",
    "upgrade-insecure-requests",
    "via",
    "x-forwarded-for",
    "x-forwarded-proto",
    "x-real-ip",
    "x-request-id",
    "traceparent",
];

/// If-Match is left out, since a mismatch sends the request to the origin.
const CONDITIONS: [&str; 4] = ["range", "if-none-match", "if-modified-since", "if-range"];

const SIGNING: [&str; 8] = [
    "authorization",
    "x-amz-date",
    "x-amz-content-sha256",
    "x-amz-checksum-mode",
    "x-amz-security-token",
    "x-amz-user-agent",
    "amz-sdk-invocation-id",
    "amz-sdk-request",
];

/// Host and Connection are of no kind, since their values matter to the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeaderKind {
    /// It leaves a hit as it is, if the response has no Vary.
    Inert,
    /// It asks for a part of the response, or for none of it if the client has it already.
    Condition,
    /// S3's clients add it to a read. With it a request is plain only on a route that verifies its
    /// signature, which then needs all its headers.
    Signing,
}

impl HeaderKind {
    pub fn of(name: &str) -> Option<Self> {
        let is_among = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        if is_among(&INERT) || name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("sec-"))
        {
            Some(Self::Inert)
        } else if is_among(&CONDITIONS) {
            Some(Self::Condition)
        } else {
            is_among(&SIGNING).then_some(Self::Signing)
        }
    }
}
