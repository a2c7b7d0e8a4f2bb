//! A running `tenure serve`, with a temporary folder that outlasts its restarts.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Call, Setup, eventually};

const CONFIG: &str = "tenure.yaml";

/// Dropping it kills the process, and prints its log if the test has failed.
pub struct Proxy {
    /// Of the first listener. Both addresses change with each start.
    pub address: SocketAddr,
    pub admin: SocketAddr,
    process: Process,
    setup: Setup,
    folder: TempDir,
}

impl Proxy {
    pub(super) fn launch(setup: Setup) -> Self {
        // Under the target folder, since /tmp is often in RAM and refuses direct I/O.
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (process, address, admin) = Process::serve(&setup, folder.path());
        Self { address, admin, process, setup, folder }
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(self.address, method, target)
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.address)
    }

    /// A file in the proxy's folder: `tenure.yaml`, `cache.dat`, `shm`, or one of the test's own.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Rewrites the configuration file, for the next start or reload.
    pub fn reconfigure(&mut self, change: impl FnOnce(Setup) -> Setup) {
        self.setup = change(self.setup.clone());
        self.setup.write(&self.path(CONFIG));
    }

    pub fn id(&self) -> Pid {
        Pid::from_child(&self.process.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.id(), signal).unwrap();
    }

    /// Sends SIGHUP, and waits until the new settings hold.
    #[track_caller]
    pub fn reload(&self) {
        let reloads = || self.log().iter().filter(|line| line.contains("reloaded")).count();
        let before = reloads();
        self.signal(Signal::HUP);
        eventually("the settings are reloaded", || reloads() > before);
    }

    /// The rest of the log's line after `phrase`, once that has been written.
    #[track_caller]
    pub fn says(&self, phrase: &str) -> String {
        let rest = || self.log().iter().find_map(|line| Some(line.split_once(phrase)?.1.into()));
        eventually(&format!("the log says {phrase:?}"), || rest().is_some());
        rest().unwrap()
    }

    /// Sends SIGTERM, and expects a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        self.await_exit();
    }

    /// Expects a clean exit.
    #[track_caller]
    pub fn await_exit(&mut self) {
        let child = &mut self.process.child;
        eventually("the proxy exits", || child.try_wait().unwrap().is_some());
        assert!(child.wait().unwrap().success(), "the proxy did not exit cleanly");
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// What a reboot does.
    pub fn lose_shared_memory(&self) {
        fs::remove_dir_all(self.path("shm")).unwrap();
    }

    /// Starts it again after [`Self::stop`] or [`Self::kill`].
    pub fn start(&mut self) {
        (self.process, self.address, self.admin) = Process::serve(&self.setup, self.folder.path());
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// The lines written to standard error since the last start.
    pub fn log(&self) -> Vec<String> {
        self.process.log.lock().unwrap().clone()
    }

    /// `request` is the JSON of `POST /purge`, which must succeed.
    #[track_caller]
    pub fn purge(&self, request: &Value) {
        let call = Call::new(self.admin, "POST", "/purge");
        let answer =
            call.header("Content-Type", "application/json").body(request.to_string()).send();
        assert_eq!(answer.status, 200, "{}", answer.text());
    }

    /// Makes what is stored for `target` stale, as time would.
    #[track_caller]
    pub fn expire(&self, target: &str) {
        self.purge(&json!({"url": self.url(target), "soft": true}));
    }

    #[track_caller]
    pub fn inspect(&self, target: &str) -> Value {
        let url = self.url(target);
        let url = percent_encoding::utf8_percent_encode(&url, percent_encoding::NON_ALPHANUMERIC);
        let answer = Call::new(self.admin, "GET", &format!("/inspect?url={url}")).send();
        assert_eq!(answer.status, 200, "{}", answer.text());
        serde_json::from_slice(&answer.body).unwrap()
    }

    /// The sum of the series of this name that have all these labels, each written `key="value"`.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let answer = Call::new(self.admin, "GET", "/metrics").send();
        let series = answer.text().lines().filter(|line| {
            line.split(['{', ' ']).next() == Some(name) && labels.iter().all(|l| line.contains(l))
        });
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no {name} {labels:?}"))
    }

    /// Returns once a proxy with one worker has read every request that was sent before.
    pub fn await_reading(&self) {
        (0..2)
            .for_each(|_| drop(self.get("/none").header("Cache-Control", "only-if-cached").send()));
    }

    /// Waits until all that was stored has reached the device.
    #[track_caller]
    pub fn settle(&self) {
        eventually("all is written", || self.metric("tenure_waiting_bytes", &[]) == 0.0);
    }
}

struct Process {
    child: Child,
    log: Arc<Mutex<Vec<String>>>,
}

impl Process {
    /// Returns once it accepts connections, with its client and admin addresses.
    fn serve(setup: &Setup, folder: &Path) -> (Self, SocketAddr, SocketAddr) {
        let config = folder.join(CONFIG);
        setup.write(&config);
        let mut child = Command::new(env!("CARGO_BIN_EXE_tenure"))
            .args(["serve", "--config"])
            .arg(config)
            .env_clear()
            .envs(setup.environment.iter().cloned())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let process = Self { child, log: Arc::default() };
        let log = process.log.clone();
        let reader = thread::spawn(move || lines.for_each(|line| log.lock().unwrap().push(line)));

        eventually("the proxy starts", || {
            reader.is_finished() || process.announced("admin on ").is_some()
        });
        let addresses = process.announced("listening on ").zip(process.announced("admin on "));
        let (address, admin) = addresses.expect("the proxy exited");
        (process, address, admin)
    }

    fn announced(&self, phrase: &str) -> Option<SocketAddr> {
        self.log.lock().unwrap().iter().find_map(|line| line.split_once(phrase)?.1.parse().ok())
    }

    fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log.lock().unwrap().join("\n");
        if thread::panicking() {
            eprintln!("The proxy's log:\n{log}");
        } else {
            // A debug build outlives the panic of one task, which would end a release build.
            assert!(!log.contains("panicked"), "the proxy panicked:\n{log}");
        }
    }
}
