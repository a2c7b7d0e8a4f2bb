//! A proxy's configuration file, as small changes to one that works.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::{Origin, Proxy};

/// Paths in it are relative to the proxy's own temporary folder.
#[derive(Clone)]
#[must_use]
pub struct Setup {
    config: Value,
    pub(super) environment: Vec<(String, String)>,
    /// Keeps the origin listening.
    _origin: Option<Origin>,
}

impl Setup {
    pub fn new(origin: &Origin) -> Self {
        Self { _origin: Some(origin.clone()), ..Self::for_url(&origin.url()) }
    }

    /// For an origin that is not the scripted one. It is named `main`.
    pub fn for_url(url: &str) -> Self {
        let config = json!({
            "listen": "127.0.0.1:0",
            "workers": 2,
            "admin": {"listen": "127.0.0.1:0"},
            "storage": {
                "devices": [{"path": "cache.dat", "size": "64MiB"}],
                "memory": "16MiB",
                "shared_memory": "shm",
            },
            "origins": {"main": {"url": url}},
            "routes": [{"origin": "main"}],
        });
        Self { config, environment: Vec::new(), _origin: None }
    }

    /// Sets the key at a dotted path, such as `storage.devices.0.size`, to a value written in YAML.
    pub fn set(mut self, path: &str, yaml: &str) -> Self {
        let slot =
            path.split('.').fold(&mut self.config, |value, key| match key.parse::<usize>() {
                Ok(position) => &mut value[position],
                Err(_) => &mut value[key],
            });
        *slot = serde_yaml::from_str(yaml).unwrap();
        self
    }

    /// Sets a key of the first route.
    pub fn route(self, key: &str, yaml: &str) -> Self {
        self.set(&format!("routes.0.{key}"), yaml)
    }

    /// The proxy inherits no other variable.
    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn start(self) -> Proxy {
        Proxy::launch(self)
    }

    pub(super) fn write(&self, path: &Path) {
        fs::write(path, serde_yaml::to_string(&self.config).unwrap()).unwrap();
    }
}
