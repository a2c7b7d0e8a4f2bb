//! What a proxy's configuration is written from.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{KIB, MIB, Result, process};

/// Traffic Server refuses a much smaller volume.
pub const MIN_COMMON_DISK: u64 = 256 * MIB;

/// Settings that every proxy gets, as far as it supports them.
#[derive(Clone, Copy)]
pub struct Settings {
    pub disk: u64,
    pub memory: u64,
    /// The mean size of an object, for sizing indexes.
    pub object: u64,
    pub workers: usize,
    /// tenure's `storage.io`.
    pub io: &'static str,
    pub tls: bool,
    /// Collapses misses, serves stale content for an hour while it is refreshed or the origin
    /// fails, and probes the origin every second.
    pub shield: bool,
    /// The most requests that the origin is sent at once.
    pub origin_concurrency: Option<usize>,
    /// tenure's `hedge`.
    pub hedge: bool,
}

impl Settings {
    /// Everything fits in RAM.
    pub const IN_RAM: Self = Self {
        disk: 512 * MIB,
        memory: 512 * MIB,
        object: 16 * KIB,
        workers: 1,
        io: "auto",
        tls: false,
        shield: false,
        origin_concurrency: None,
        hedge: false,
    };

    /// Hardly anything fits in RAM.
    pub fn on_ssd(disk: u64) -> Self {
        Self { disk: disk.max(MIN_COMMON_DISK), memory: 32 * MIB, ..Self::IN_RAM }
    }
}

#[derive(Clone, Copy)]
pub struct Ports {
    pub plain: u16,
    pub secure: u16,
    pub admin: u16,
}

impl Ports {
    pub fn find_free() -> Result<Self> {
        let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let held = [bind()?, bind()?, bind()?];
        let [plain, secure, admin] = held.each_ref().map(TcpListener::local_addr);
        Ok(Self { plain: plain?.port(), secure: secure?.port(), admin: admin?.port() })
    }
}

/// The folders, ports and settings of one proxy.
pub struct Setup<'a> {
    pub folder: &'a Path,
    pub cache: PathBuf,
    pub shared_memory: &'a Path,
    pub ports: Ports,
    pub origin: u16,
    pub settings: Settings,
}

impl Setup<'_> {
    pub fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.folder.join(name);
        fs::write(&path, text)?;
        Ok(path)
    }

    /// Writes `certificate.pem` and `key.pem`.
    pub fn write_certificate(&self) -> Result<()> {
        let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                         -subj /CN=localhost -addext subjectAltName=DNS:localhost \
                         -keyout key.pem -out certificate.pem";
        let mut openssl = Command::new("openssl");
        openssl.current_dir(self.folder).args(arguments.split_whitespace());
        process::output(&mut openssl).map(drop)
    }
}

/// Debian keeps daemons in a folder that is not on an ordinary user's path.
pub fn daemon(name: &str) -> Command {
    let path = Path::new("/usr/sbin").join(name);
    if path.exists() { Command::new(path) } else { Command::new(name) }
}
