//! Response bodies on their way to a client.
//!
//! A [`stream`] puts the parts of a body in order. It takes the object's bytes from a [`reader`],
//! which finds each in a fill, in the cache by way of [`read_ahead`], or at the origin.

mod metered;
mod read_ahead;
mod reader;
mod reread;
mod stream;

pub use metered::ProxyBody;
pub use reader::{Coverage, VersionReader};
pub use reread::Reread;
pub use stream::{BodyPart, BodyParts, BodyStream};
