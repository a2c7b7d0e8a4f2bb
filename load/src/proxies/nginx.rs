//! nginx's proxy cache. No one configuration is its best at everything, so there are several.

use std::process::Command;

use super::setup::{Ports, Settings, Setup, daemon};
use crate::{KIB, MIB, Result};

/// What nginx spends of its key zone on one entry, and on the zone itself.
const ZONE_ENTRY: u64 = 129;
const ZONE_OVERHEAD: u64 = 16 * KIB;
const MIN_ZONE: u64 = 32 * KIB;

/// Active health checks and a queue for `max_conns` are only in the commercial edition.
const SHIELDING: &str = "proxy_cache_lock on;
            proxy_cache_revalidate on;
            proxy_cache_background_update on;
            proxy_cache_use_stale error timeout updating http_500 http_502 http_503 http_504;";

#[derive(Clone, Copy, PartialEq)]
pub enum Tuning {
    Plain,
    /// Keeps hot files open.
    OpenFiles,
    /// Also sends the head and the body in one segment.
    NoPush,
    /// Reads files off the event loop.
    Threads,
    /// Has a key zone for only this many entries, so that it evicts as it stores. `max_size` alone
    /// is enforced every ten seconds, which in a short run would give nginx several times the disk
    /// that the others have.
    Bounded {
        entries: u64,
    },
}

impl Tuning {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain | Self::Bounded { .. } => "nginx",
            Self::OpenFiles => "nginx, open files",
            Self::NoPush => "nginx, open files, tcp_nopush",
            Self::Threads => "nginx, aio threads",
        }
    }

    fn directives(self) -> &'static str {
        match self {
            Self::Plain | Self::Bounded { .. } => "",
            Self::OpenFiles => "open_file_cache max=5000 inactive=1d;",
            Self::NoPush => "open_file_cache max=5000 inactive=1d; tcp_nopush on;",
            Self::Threads => "aio threads;",
        }
    }
}

pub fn command(setup: &Setup, tuning: Tuning) -> Result<Command> {
    let Ports { plain, secure, .. } = setup.ports;
    let Settings { disk, workers, tls, shield, origin_concurrency, .. } = setup.settings;
    let (origin, directives) = (setup.origin, tuning.directives());
    let zone = match tuning {
        Tuning::Bounded { entries } => (entries * ZONE_ENTRY + ZONE_OVERHEAD).max(MIN_ZONE),
        _ => 64 * MIB,
    };
    let shielding = if shield { SHIELDING } else { "" };
    // Zero means no limit.
    let max_conns = origin_concurrency.unwrap_or(0);
    // Left to itself, root's nginx becomes a user who cannot enter the folder.
    let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
    let mut secure_listener = String::new();
    if tls {
        secure_listener = format!(
            "listen 127.0.0.1:{secure} ssl http2 backlog=4096; ssl_protocols TLSv1.3;
             ssl_certificate certificate.pem; ssl_certificate_key key.pem;"
        );
    }
    let configuration = format!(
        "{user}
daemon off;
pid nginx.pid;
error_log stderr crit;
worker_processes {workers};
events {{ worker_connections 12000; }}
http {{
    access_log off;
    sendfile on;
    keepalive_requests 1000000000;
    keepalive_timeout 1h;
    {directives}
    client_body_temp_path temporary;
    fastcgi_temp_path temporary;
    proxy_temp_path temporary;
    scgi_temp_path temporary;
    uwsgi_temp_path temporary;
    proxy_cache_path cache levels=2 keys_zone=images:{zone} max_size={disk} inactive=1d
        use_temp_path=off;
    upstream images {{
        server 127.0.0.1:{origin} max_fails=0 max_conns={max_conns};
        keepalive 256;
        keepalive_requests 1000000000;
    }}
    server {{
        listen 127.0.0.1:{plain} backlog=4096;
        {secure_listener}
        location / {{
            proxy_pass http://images;
            proxy_http_version 1.1;
            proxy_set_header Connection '';
            proxy_buffers 8 64k;
            proxy_cache images;
            {shielding}
        }}
    }}
}}
"
    );
    let mut command = daemon("nginx");
    command.args(["-e", "stderr", "-p"]).arg(setup.folder);
    command.arg("-c").arg(setup.write("nginx.conf", &configuration)?);
    Ok(command)
}
