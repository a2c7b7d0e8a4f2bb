//! From YAML to validated types.
//!
//! The text becomes a tree that remembers its lines ([`yaml`]), and each section is then read from
//! it through a [`field::Field`], which knows its own key. So a fault of meaning, such as an unknown
//! origin, is reported as exactly as one of syntax.

mod error;
mod field;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod origins;
mod partitions;
mod quantity;
mod routes;
mod serving;
mod storage;
pub mod text;
mod warnings;
mod yaml;

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::{self, Path};

use ipnet::IpNet;

pub use error::ConfigError;
use field::{Context, Field};
pub use origins::*;
pub use partitions::*;
pub use quantity::parse_size;
pub use routes::*;
pub use serving::*;
pub use storage::*;
pub use warnings::warnings;

/// The settings as the rest of the program sees them: checked, with every default filled in, every
/// path absolute and every name resolved to a position.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: Vec<Listener>,
    pub workers: usize,
    pub admin: Admin,
    pub storage: Storage,
    /// Never empty. The first is the default one, which has the share that the others leave.
    pub partitions: Vec<Partition>,
    pub origins: Vec<Origin>,
    pub routes: Vec<Route>,
    pub access_log: Option<AccessLogConfig>,
    pub limits: Limits,
    /// The peers whose X-Forwarded-For is believed.
    pub trusted_proxies: Vec<IpNet>,
}

impl Config {
    /// Reads and checks a file. Relative paths in it resolve against its folder.
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let unreadable = |error| ConfigError::new(format!("cannot be read: {error}")).in_file(file);
        let text = text::read(file).map_err(unreadable)?;
        let absolute = path::absolute(file).map_err(unreadable)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        Self::from_yaml(&text, folder).map_err(|error| error.in_file(file))
    }

    pub fn from_yaml(text: &str, base_dir: &Path) -> Result<Self, ConfigError> {
        Self::read(text, &Context { base_dir, variable: &environment })
    }

    /// The settings of `serve --origin`: one origin, one route and one cache file.
    pub fn for_origin(
        url: &str,
        listen: Option<SocketAddr>,
        cache_dir: Option<&Path>,
        size: Option<u64>,
    ) -> Result<Self, ConfigError> {
        let flag = |name| move |cause| ConfigError::new(cause).at_key(name);
        let origin = origins::from_url("origin", url).map_err(flag("--origin"))?;
        let size = storage::device_size(size).map_err(flag("--size"))?;
        let device =
            storage::device_in(cache_dir, size, &environment).map_err(flag("--cache-dir"))?;
        let address = listen.unwrap_or(serving::DEFAULT_LISTEN);
        Ok(Self {
            listen: vec![Listener::plain(address)],
            workers: serving::available_cpus(),
            admin: Admin { listen: serving::DEFAULT_ADMIN, token: None },
            storage: storage::with_defaults(vec![device]),
            partitions: vec![partitions::default_partition(1.0, PolicySettings::default())],
            routes: vec![routes::catch_all(0, &origin)],
            origins: vec![origin],
            access_log: None,
            limits: Limits::default(),
            trusted_proxies: Vec::new(),
        })
    }

    fn read(text: &str, context: &Context) -> Result<Self, ConfigError> {
        let tree = yaml::parse(text)?;
        let [
            listen,
            workers,
            admin,
            storage,
            policy,
            optimize,
            partitions,
            origins,
            routes,
            access_log,
            limits,
            trusted_proxies,
        ] = Field::root(&tree, context).keys([
            "listen",
            "workers",
            "admin",
            "storage",
            "policy",
            "optimize",
            "partitions",
            "origins",
            "routes",
            "access_log",
            "limits",
            "trusted_proxies",
        ])?;
        let listen = serving::listeners(&listen)?;
        let partitions = partitions::partitions(&partitions, &policy, &optimize)?;
        let origins = origins::read(&origins)?;
        Ok(Self {
            workers: serving::workers(&workers)?,
            admin: serving::admin(&admin, &listen)?,
            storage: storage::read(&storage)?,
            routes: routes::read(&routes, &origins, &partitions)?,
            access_log: access_log.optional(serving::access_log)?,
            limits: serving::limits(&limits)?,
            trusted_proxies: trusted_proxies.each(serving::network)?,
            listen,
            partitions,
            origins,
        })
    }
}

fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}
