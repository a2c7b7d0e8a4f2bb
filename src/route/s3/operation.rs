//! What a request asks of an object store, as its query and headers tell.

use http::{HeaderMap, Method};

use crate::route::parameters::QueryParameter;

/// The parameters of listings, and of the request for a bucket's region that precedes them.
const LISTING: [&str; 13] = [
    "continuation-token",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "key-marker",
    "list-type",
    "location",
    "marker",
    "max-keys",
    "prefix",
    "start-after",
    "version-id-marker",
    "versions",
];

/// What can be read of an object besides its body. `comp` and `restype` are Azure's.
const SUB_RESOURCES: [&str; 10] = [
    "acl",
    "attributes",
    "comp",
    "legal-hold",
    "restype",
    "retention",
    "tagging",
    "torrent",
    "uploadId",
    "uploads",
];

/// The most parts that an upload can have.
const MOST_PARTS: u16 = 10_000;

pub fn is_listing(parameter: &QueryParameter) -> bool {
    parameter.is_among(&LISTING)
}

pub fn is_sub_resource(parameter: &QueryParameter) -> bool {
    parameter.is_among(&SUB_RESOURCES)
}

/// Whether a write to this sub-resource changes who may use a bucket or an object.
pub fn changes_access(parameter: &QueryParameter) -> bool {
    let names = ["acl", "ownershipControls", "policy", "publicAccessBlock", "replication"];
    names.iter().any(|name| parameter.name.eq_ignore_ascii_case(name.as_bytes()))
}

/// `response-content-type` and the like.
pub fn overrides_a_header(parameter: &QueryParameter) -> bool {
    parameter.name.starts_with(b"response-")
}

pub fn is_known(parameter: &QueryParameter) -> bool {
    parameter.is_among(&["partNumber", "versionId", "x-id"])
        || overrides_a_header(parameter)
        || is_listing(parameter)
        || is_sub_resource(parameter)
}

/// Whether a read asks for a listing, a sub-resource or one part. Any site may have a parameter
/// named `prefix`, so unless it is known to be for an object store, only unmistakable ones count.
pub fn is_not_a_whole_object(query: &[QueryParameter], is_for_object_store: bool) -> bool {
    let has = |name| query.iter().any(|parameter| parameter.is(name));
    if has("delimiter") && (has("prefix") || has("encoding-type")) {
        return true;
    }
    query.iter().any(|parameter| match &*parameter.name {
        b"partNumber" => {
            is_for_object_store || parameter.value.parse().is_ok_and(|part: u16| part <= MOST_PARTS)
        }
        b"list-type" if parameter.value == "2" => true,
        b"comp" if parameter.value == "list" => true,
        b"max-keys" => true,
        name if is_encryption_key(name) => true,
        _ => is_for_object_store && (is_listing(parameter) || is_sub_resource(parameter)),
    })
}

/// Whether a header holds or describes a key that the client supplies: SSE-C, and Google's and
/// Azure's equivalents. A store names the key in its response as well.
pub fn is_encryption_key(name: &[u8]) -> bool {
    const PREFIXES: [&[u8]; 3] = [
        b"x-amz-server-side-encryption-customer-",
        b"x-goog-encryption-key",
        b"x-ms-encryption-key",
    ];
    PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Whether a request's header makes the body other than the object's stored bytes. Azure prefers
/// `x-ms-range` to the Range that a fill would send.
pub fn changes_the_body(name: &[u8]) -> bool {
    is_encryption_key(name) || name == b"x-ms-range"
}

/// Whether a request has headers that S3's SDKs send even when they do not sign.
pub fn has_sdk_headers(request: &HeaderMap) -> bool {
    request
        .keys()
        .any(|name| ["x-amz-", "amz-sdk-"].iter().any(|start| name.as_str().starts_with(start)))
}

/// Whether a parameter shows that an unsigned write is for an object store.
pub fn marks_a_write(parameter: &QueryParameter) -> bool {
    parameter.is_among(&["uploadId", "uploads", "versionId", "x-id"])
}

/// Whether a write starts, continues or aborts a multipart upload, none of which changes the object.
pub fn only_stages_an_upload(method: &Method, query: &[QueryParameter]) -> bool {
    let has = |name| query.iter().any(|parameter| parameter.is(name));
    match *method {
        Method::POST => has("uploads") && !has("uploadId"),
        Method::PUT => has("uploadId") && has("partNumber") || has("blockid"),
        Method::DELETE => has("uploadId"),
        _ => false,
    }
}
