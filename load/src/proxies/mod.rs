//! The proxies under test, each started afresh in a folder of its own.

mod nginx;
mod setup;
mod tenure;
mod traffic_server;
mod varnish;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::fs::Advice;
use rustix::thread::CpuSet;
use tempfile::TempDir;

pub use nginx::Tuning;
pub use setup::{MIN_COMMON_DISK, Settings};

use crate::object::Object;
use crate::origin::Origin;
use crate::process::Process;
use crate::request::call;
use crate::{Result, interrupt};
use setup::{Ports, Setup};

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

/// A proxy that is yet to be started.
pub struct ProxySpec {
    pub name: String,
    pub kind: ProxyKind,
    pub settings: Settings,
}

impl ProxySpec {
    pub fn new(kind: ProxyKind, settings: Settings) -> Self {
        Self { name: kind.name().into(), kind, settings }
    }
}

/// A running proxy, with an origin of its own.
pub struct Proxy {
    pub name: String,
    /// Its index among the proxies of the experiment.
    pub position: usize,
    pub ports: Ports,
    /// Declared before the origin and the folders, so that it ends before they go.
    pub process: Process,
    pub origin: Origin,
    command: Command,
    cpus: CpuSet,
    folder: TempDir,
    shared_memory: TempDir,
}

impl Proxy {
    /// Starts it on `cpus`, in a new folder within `parent`. `tenure` is the build under test.
    pub fn start(
        spec: ProxySpec,
        position: usize,
        tenure: &Path,
        parent: &Path,
        cpus: CpuSet,
    ) -> Result<Self> {
        let ProxySpec { name, kind, settings } = spec;
        let folder = TempDir::with_prefix_in("run-", parent)?;
        let shared_memory = TempDir::with_prefix_in("tenure-load-", "/dev/shm")?;
        let origin = Origin::start()?;
        let ports = Ports::find_free()?;
        let setup = Setup {
            folder: folder.path(),
            cache: folder.path().join("cache"),
            shared_memory: shared_memory.path(),
            ports,
            origin: origin.port,
            settings,
        };
        fs::create_dir(&setup.cache)?;
        if settings.tls {
            setup.write_certificate()?;
        }
        let mut command = match kind {
            ProxyKind::Tenure => tenure::command(&setup, tenure),
            ProxyKind::Baseline(binary) => tenure::command(&setup, &binary),
            ProxyKind::Nginx(tuning) => nginx::command(&setup, tuning),
            ProxyKind::Varnish => varnish::command(&setup),
            ProxyKind::TrafficServer => traffic_server::command(&setup),
        }?;
        let process = Process::spawn(&mut command, &cpus, &folder.path().join("log"))?;
        let mut proxy =
            Self { name, position, ports, process, origin, command, cpus, folder, shared_memory };
        proxy.wait_until_serving()?;
        Ok(proxy)
    }

    /// Starts a proxy that was killed again, on the same cache and ports.
    pub fn restart(&mut self) -> Result<()> {
        let log = self.folder.path().join("log");
        self.process = Process::spawn(&mut self.command, &self.cpus, &log)?;
        self.wait_until_serving()
    }

    /// Removes tenure's index from shared memory, as a reboot does.
    pub fn remove_shared_memory(&self) -> Result<()> {
        for entry in fs::read_dir(&self.shared_memory)? {
            let path = entry?.path();
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
        Ok(())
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

    /// The bytes that its cache files take on the disk.
    pub fn disk_usage(&self) -> u64 {
        self.cache_files().iter().flat_map(fs::metadata).map(|file| file.blocks() * 512).sum()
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

    /// The bytes of tenure's disk that can hold entries, by its metrics.
    pub fn capacity(&self) -> Result<u64> {
        let metrics = call(self.ports.admin, "GET /metrics", "")?;
        let line = metrics.lines().find(|line| line.starts_with("tenure_capacity_bytes"));
        let bytes = line.and_then(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(bytes.ok_or("the metrics have no tenure_capacity_bytes")? as u64)
    }

    /// Has tenure purge what has that `field`, such as a tag, and waits until it is durable.
    pub fn purge(&self, field: &str, value: &str) -> Result<()> {
        let json = format!("{{\"{field}\": \"{value}\"}}");
        call(self.ports.admin, "POST /purge", &json).map(drop)
    }

    /// A purge that matches no object: by tag for an even `number`, else by a prefix of one of
    /// many lengths.
    pub fn purge_nothing(&self, number: u64) -> Result<()> {
        if number.is_multiple_of(2) {
            return self.purge("tag", &format!("product-{number}"));
        }
        let (port, padding) = (self.ports.plain, "x".repeat((number / 2 % 16) as usize));
        self.purge("prefix", &format!("http://127.0.0.1:{port}/{padding}{number}/"))
    }

    fn wait_until_serving(&mut self) -> Result<()> {
        let (started, probe) = (Instant::now(), format!("GET {}", Object::PROBE));
        while let Err(error) = call(self.ports.plain, &probe, "") {
            interrupt::check()?;
            if self.process.has_ended() || started.elapsed() > START_TIMEOUT {
                return Err(self.describe_failure(&format!("it did not start ({error})")).into());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        self.process.pin_threads(&self.cpus);
        Ok(())
    }
}
