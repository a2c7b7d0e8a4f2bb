//! What routes know about S3 and the object stores like it.

pub(super) mod bulk_delete;
pub(super) mod client_keys;
pub(super) mod directives;
mod error;
pub(super) mod operation;
pub(super) mod payload;
pub(super) mod scope;
pub(super) mod sigv4;

pub use self::error::error_document;
pub use self::payload::VerifiedBody;
