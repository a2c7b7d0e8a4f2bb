//! A server's addresses, kept up to date.
//!
//! The system's resolver blocks and cannot be cancelled, so each look-up has a thread of its own.
//! There is one at a time for a name, however many connections wait for it.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

/// The system's resolver hides a record's own lifetime. Object stores publish 5 to 60 seconds.
pub const ANSWER_LIFETIME: Duration = Duration::from_secs(10);
/// A name whose addresses fail is looked up again sooner, but not for every request.
const FAILED_ANSWER_LIFETIME: Duration = Duration::from_secs(1);
/// With an older answer at hand, a resolver this slow is not waited for.
const SLOW_LOOKUP: Duration = Duration::from_millis(500);

pub type DnsResolver = Arc<dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync>;

pub fn system() -> DnsResolver {
    Arc::new(|host, port| Ok((host, port).to_socket_addrs()?.collect()))
}

pub struct HostAddresses {
    host: String,
    port: u16,
    /// `None` when the host is itself an address.
    resolver: Option<DnsResolver>,
    known: watch::Sender<LookupState>,
}

#[derive(Default)]
struct LookupState {
    /// The last good answer, with the address that last worked first.
    addresses: Vec<SocketAddr>,
    failure: Option<String>,
    good_until: Option<Instant>,
    asked: Option<Instant>,
    pending: bool,
}

impl HostAddresses {
    pub fn new(host: &str, port: u16, resolver: &DnsResolver) -> Self {
        let literal = host.parse::<IpAddr>().ok().map(|ip| SocketAddr::new(ip, port));
        let known =
            LookupState { addresses: literal.into_iter().collect(), ..LookupState::default() };
        let resolver = literal.is_none().then(|| resolver.clone());
        Self { host: host.to_owned(), port, resolver, known: watch::Sender::new(known) }
    }

    pub fn has_dns_name(&self) -> bool {
        self.resolver.is_some()
    }

    /// At least one address, or the resolver's error.
    pub async fn addresses(&self) -> Result<Vec<SocketAddr>, String> {
        self.look_up_if_due();
        let mut changes = self.known.subscribe();
        let max_wait = {
            let known = changes.borrow();
            let spent = known.asked.map_or(Duration::ZERO, |asked| asked.elapsed());
            if known.addresses.is_empty() {
                Duration::MAX
            } else {
                SLOW_LOOKUP.saturating_sub(spent)
            }
        };
        drop(timeout(max_wait, changes.wait_for(|known| !known.pending)).await);
        let known = self.known.borrow();
        if known.addresses.is_empty() {
            return Err(known.failure.clone().unwrap_or_default());
        }
        Ok(known.addresses.clone())
    }

    /// Puts `address` first, so that a dead one delays only one connection.
    pub fn prefer(&self, address: SocketAddr) {
        self.known.send_modify(|known| known.addresses.sort_by_key(|other| *other != address));
    }

    /// Brings the next look-up forward, because no address worked and the server may have moved.
    pub fn expire_early(&self) {
        self.known.send_modify(|known| {
            known.good_until = known.asked.map(|asked| asked + FAILED_ANSWER_LIFETIME);
        });
    }

    fn look_up_if_due(&self) {
        let Some(resolver) = &self.resolver else { return };
        let now = Instant::now();
        let due = self.known.send_if_modified(|known| {
            let due = !known.pending && known.good_until.is_none_or(|until| now >= until);
            if due {
                (known.pending, known.asked) = (true, Some(now));
            }
            due
        });
        if !due {
            return;
        }
        let (resolver, known) = (resolver.clone(), self.known.clone());
        let (host, port) = (self.host.clone(), self.port);
        let look_up = move || {
            let answer = resolver(&host, port);
            known.send_modify(|known| known.learn(answer, now));
        };
        if let Err(error) = std::thread::Builder::new().name("resolve".into()).spawn(look_up) {
            self.known.send_modify(|known| known.learn(Err(error), now));
        }
    }
}

impl LookupState {
    fn learn(&mut self, answer: io::Result<Vec<SocketAddr>>, asked: Instant) {
        self.pending = false;
        self.good_until = Some(asked + FAILED_ANSWER_LIFETIME);
        match answer {
            Ok(addresses) if addresses.is_empty() => self.failure = Some("no address".into()),
            Ok(mut addresses) => {
                addresses.sort_by_key(|address| Some(address) != self.addresses.first());
                self.addresses = addresses;
                self.good_until = Some(asked + ANSWER_LIFETIME);
            }
            Err(error) => self.failure = Some(error.to_string()),
        }
    }
}
