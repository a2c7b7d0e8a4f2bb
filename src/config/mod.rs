//! From YAML to validated types.

mod settings;

pub use settings::*;
