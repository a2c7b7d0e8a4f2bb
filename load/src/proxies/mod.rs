//! The proxies under test, each started afresh in a folder of its own.

mod nginx;
mod tenure;
mod traffic_server;
mod varnish;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::fs::Advice;
use tempfile::TempDir;

pub use nginx::Tuning;

use crate::harness::Harness;
use crate::object::Object;
use crate::process::{self, Process};
use crate::{KIB, MIB, Result, interrupt};

const START_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Product {
    Tenure,
    Nginx,
    Varnish,
    TrafficServer,
}

#[derive(Clone)]
pub enum ProxyKind {
    Tenure,
    /// Another build of it.
    Baseline(PathBuf),
    Nginx(Tuning),
    Varnish,
    TrafficServer,
}

impl ProxyKind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Tenure => "tenure",
            Self::Baseline(_) => "baseline",
            Self::Nginx(tuning) => tuning.name(),
            Self::Varnish => "Varnish",
            Self::TrafficServer => "Traffic Server",
        }
    }

    pub fn product(&self) -> Product {
        match self {
            Self::Tenure | Self::Baseline(_) => Product::Tenure,
            Self::Nginx(_) => Product::Nginx,
            Self::Varnish => Product::Varnish,
            Self::TrafficServer => Product::TrafficServer,
        }
    }
}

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
    };

    /// Hardly anything fits in RAM.
    pub fn on_ssd(disk: u64) -> Self {
        // Traffic Server refuses a smaller volume.
        Self { disk: disk.max(256 * MIB), memory: 32 * MIB, ..Self::IN_RAM }
    }
}

#[derive(Clone, Copy)]
pub struct Ports {
    pub plain: u16,
    pub secure: u16,
    pub admin: u16,
}

/// The folders, ports and settings from which a proxy's configuration is written.
pub struct Setup<'a> {
    folder: &'a Path,
    cache: PathBuf,
    shared_memory: &'a Path,
    ports: Ports,
    origin: u16,
    settings: Settings,
}

impl Setup<'_> {
    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.folder.join(name);
        fs::write(&path, text)?;
        Ok(path)
    }
}

/// A proxy that is yet to be started.
pub struct ProxySpec {
    pub name: String,
    pub kind: ProxyKind,
    pub settings: Settings,
}

pub struct Proxy {
    pub name: String,
    /// Its index among the proxies of the experiment.
    pub position: usize,
    pub ports: Ports,
    /// Declared before the folders, so that it ends before they go.
    pub process: Process,
    folder: TempDir,
    _shared_memory: TempDir,
}

impl Proxy {
    pub fn start(harness: &Harness, spec: ProxySpec, position: usize) -> Result<Self> {
        let ProxySpec { name, kind, settings } = spec;
        let folder = TempDir::with_prefix_in("run-", &harness.folder)?;
        let shared_memory = TempDir::with_prefix_in("tenure-load-", "/dev/shm")?;
        let ports = free_ports()?;
        let setup = Setup {
            folder: folder.path(),
            cache: folder.path().join("cache"),
            shared_memory: shared_memory.path(),
            ports,
            origin: harness.origin.port,
            settings,
        };
        fs::create_dir(&setup.cache)?;
        if settings.tls {
            write_certificate(setup.folder)?;
        }
        let mut command = match kind {
            ProxyKind::Tenure => tenure::command(&setup, &harness.tenure),
            ProxyKind::Baseline(binary) => tenure::command(&setup, &binary),
            ProxyKind::Nginx(tuning) => nginx::command(&setup, tuning),
            ProxyKind::Varnish => varnish::command(&setup),
            ProxyKind::TrafficServer => traffic_server::command(&setup),
        }?;
        let cpus = harness.cpus_for(settings.workers);
        let process = Process::spawn(&mut command, &cpus, &folder.path().join("log"))?;
        let mut proxy =
            Self { name, position, ports, process, folder, _shared_memory: shared_memory };
        proxy.wait_until_serving().map_err(|error| proxy.describe_failure(&error))?;
        proxy.process.pin_threads(&cpus);
        Ok(proxy)
    }

    /// Formats `error` with the proxy's name and the end of its log.
    pub fn describe_failure(&self, error: &dyn std::fmt::Display) -> String {
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let end = lines[lines.len().saturating_sub(8)..].join("\n");
        format!("{}: {error}\n{end}", self.name)
    }

    pub fn cache_files(&self) -> Vec<PathBuf> {
        let (mut files, mut folders) = (Vec::new(), vec![self.folder.path().join("cache")]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
                if is_folder { &mut folders } else { &mut files }.push(entry.path());
            }
        }
        files
    }

    /// Waits until the page cache holds nothing that is still to be written.
    pub fn flush(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(self.folder.path())?)?)
    }

    /// Empties the page cache of this proxy's files, so that its reads reach the SSD.
    pub fn drop_page_cache(&self) -> Result<()> {
        self.flush()?;
        for file in self.cache_files().iter().flat_map(File::open) {
            rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?;
        }
        Ok(())
    }

    /// Has tenure purge what has that `field`, such as a tag, and waits until it is durable.
    pub fn purge(&self, field: &str, value: &str) -> Result<()> {
        let json = format!("{{\"{field}\": \"{value}\"}}");
        call(self.ports.admin, "POST /purge", &json)
    }

    fn wait_until_serving(&mut self) -> Result<()> {
        let (started, probe) = (Instant::now(), format!("GET {}", Object { key: 0, size: 1 }));
        while let Err(error) = call(self.ports.plain, &probe, "") {
            interrupt::check()?;
            if self.process.has_ended() || started.elapsed() > START_TIMEOUT {
                return Err(format!("it did not start ({error})").into());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }
}

/// Sends one request on a new connection. Any status but 200 is an error.
fn call(port: u16, line: &str, json: &str) -> Result<()> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    let request = format!(
        "{line} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nConnection: close\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{json}",
        json.len()
    );
    stream.write_all(request.as_bytes())?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    if answer.starts_with(b"HTTP/1.1 200") {
        return Ok(());
    }
    Err(format!("{line} was answered with {:.300}", String::from_utf8_lossy(&answer)).into())
}

fn free_ports() -> Result<Ports> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let held = [bind()?, bind()?, bind()?];
    let [plain, secure, admin] = held.each_ref().map(TcpListener::local_addr);
    Ok(Ports { plain: plain?.port(), secure: secure?.port(), admin: admin?.port() })
}

/// Writes `certificate.pem` and `key.pem`.
fn write_certificate(folder: &Path) -> Result<()> {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                     -subj /CN=localhost -addext subjectAltName=DNS:localhost \
                     -keyout key.pem -out certificate.pem";
    let mut openssl = Command::new("openssl");
    process::output(openssl.current_dir(folder).args(arguments.split_whitespace())).map(drop)
}

/// Debian keeps daemons in a folder that is not on an ordinary user's path.
fn daemon(name: &str) -> Command {
    let path = Path::new("/usr/sbin").join(name);
    if path.exists() { Command::new(path) } else { Command::new(name) }
}
