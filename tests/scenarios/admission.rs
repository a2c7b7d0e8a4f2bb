//! What a full cache lets in and keeps.
