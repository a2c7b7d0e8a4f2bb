//! Connecting to a server: refusals, names and certificates.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rcgen::{CertificateParams, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use tempfile::NamedTempFile;

use super::mock::*;
use crate::config::RedirectHost;
use crate::origin::OriginError;
use crate::origin::dns::ANSWER_LIFETIME;
use crate::origin::health::REST;
use crate::origin::pool::{IDLE_LIFETIME, LIFETIME};

fn closing(body: &'static str) -> MockOrigin {
    MockOrigin::start(move |_| reply("200 OK\r\nConnection: close", body))
}

#[test]
fn equivalent_servers_take_turns() {
    scenario(async {
        let mocks = [closing("a"), closing("b")];
        let rig = ClientSetup::new(&mocks.each_ref().map(MockOrigin::url)).start();
        for expected in ["a", "b", "a", "b"] {
            assert_eq!(rig.get().await.unwrap(), expected);
        }
        assert_eq!(mocks[1].seen()[0].header("host").unwrap(), mocks[1].address.to_string());
    });
}

#[test]
fn a_server_that_refuses_is_passed_over_until_its_rest_ends() {
    scenario(async {
        let (down, up) = (reserve(), MockOrigin::start(|seen| ok(&seen.body)));
        let rig = ClientSetup::new(&[url_of(&down), up.url()]).start();
        let (upload, _client) = incoming("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nab").await;
        assert_eq!(rig.send(upload).await.unwrap().body(), "ab");

        let back = MockOrigin::on(down.listen(8).unwrap(), None, |_| ok("back"));
        join_all([rig.get(), rig.get()]).await;
        assert!(back.seen().is_empty());
        skip(REST).await;
        join_all([rig.get(), rig.get()]).await;
        assert_eq!(back.seen().len(), 1);
    });
}

#[test]
fn when_every_server_has_failed_each_is_still_tried() {
    scenario(async {
        let (first, second) = (reserve(), reserve());
        let rig = ClientSetup::new(&[url_of(&first), url_of(&second)]).start();
        let error = rig.get().await.unwrap_err();
        assert_eq!(error.to_string(), "could not connect to the origin: connection refused");
        assert_eq!(error.status(), 502);
        MockOrigin::on(second.listen(8).unwrap(), None, |_| ok("back"));
        assert_eq!(rig.get().await.unwrap(), "back");
    });
}

#[test]
fn a_request_that_reached_one_server_goes_to_another_only_if_it_is_safe() {
    scenario(async {
        for (line, expected) in [("GET /", 1), ("DELETE /", 0)] {
            let (broken, sound) =
                (MockOrigin::start(|_| MockReply::Close(String::new())), closing(""));
            let answer = ClientSetup::new(&[broken.url(), sound.url()]).start().ask(line).await;
            assert_eq!((sound.seen().len(), usize::from(answer.is_ok())), (expected, expected));
        }
    });
}

/// The answer that the test's resolver gives, and how often it was asked.
#[derive(Clone, Default)]
struct FakeDns(Arc<Mutex<(Vec<SocketAddr>, usize)>>);

impl FakeDns {
    fn setup(&self, url: &str) -> ClientSetup {
        let (mut setup, dns) = (ClientSetup::new(&[url.into()]), self.clone());
        setup.resolver = Arc::new(move |_, _| {
            let (addresses, asked) = &mut *dns.0.lock();
            *asked += 1;
            if addresses.is_empty() { Err(io::Error::other("down")) } else { Ok(addresses.clone()) }
        });
        setup
    }

    fn publish(&self, addresses: &[SocketAddr]) {
        self.0.lock().0 = addresses.into();
    }
}

#[test]
fn a_name_is_looked_up_again_and_its_last_answer_outlives_the_resolver() {
    scenario(async {
        let (dns, old, new) = (FakeDns::default(), closing("old"), closing("new"));
        let rig = dns.setup("http://images.test:80").start();
        assert_eq!(rig.get().await, Err(OriginError::Name));

        dns.publish(&[old.address]);
        skip(ANSWER_LIFETIME).await;
        assert!(join_all((0..8).map(|_| rig.get())).await.iter().all(Result::is_ok));
        assert_eq!(dns.0.lock().1, 2, "a crowd shares one look-up");
        assert_eq!(old.seen()[0].header("host"), Some("images.test"));

        dns.publish(&[new.address]);
        assert_eq!(rig.get().await.unwrap(), "old");
        skip(ANSWER_LIFETIME).await;
        assert_eq!(rig.get().await.unwrap(), "new");

        dns.publish(&[]);
        skip(ANSWER_LIFETIME).await;
        assert_eq!(rig.get().await.unwrap(), "new");
        assert_eq!(dns.0.lock().1, 4);
    });
}

#[test]
fn a_name_whose_addresses_refuse_is_looked_up_early() {
    scenario(async {
        let (dns, dead) = (FakeDns::default(), reserve());
        let rig = dns.setup("http://images.test").start();
        dns.publish(&[dead.local_addr().unwrap()]);
        rig.get().await.unwrap_err();
        dns.publish(&[dead.local_addr().unwrap(), closing("moved").address]);
        skip(Duration::from_secs(1)).await;
        assert_eq!(rig.get().await.unwrap(), "moved");
    });
}

#[test]
fn a_busy_connection_follows_its_name_in_the_end() {
    scenario(async {
        let dns = FakeDns::default();
        let rig = dns.setup("http://images.test").start();
        dns.publish(&[MockOrigin::start(|_| ok("old")).address]);
        rig.get().await.unwrap();
        dns.publish(&[closing("new").address]);
        let step = IDLE_LIFETIME / 3;
        for _ in 0..LIFETIME.as_secs() / step.as_secs() {
            skip(step).await;
            rig.get().await.unwrap();
        }
        assert_eq!(rig.get().await.unwrap(), "new");
    });
}

#[test]
fn a_resolver_that_hangs_blocks_no_worker() {
    scenario(async {
        let (_release, held) = std::sync::mpsc::channel::<()>();
        let held = Mutex::new(held);
        let mut setup = ClientSetup::new(&["http://images.test".into()]);
        setup.resolver =
            Arc::new(move |_, _| Err(io::Error::other(held.lock().recv().unwrap_err())));
        setup.origin.connect_timeout = BRIEF;
        assert_eq!(setup.start().get().await, Err(OriginError::Name));
    });
}

/// An origin whose self-signed certificate names `host`, and a file that trusts it.
fn secure(host: &str, last_year: i32, reply: fn() -> MockReply) -> (MockOrigin, NamedTempFile) {
    let key = KeyPair::generate().unwrap();
    let mut params = CertificateParams::new([host.to_owned()]).unwrap();
    params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
    let certificate = params.self_signed(&key).unwrap();
    let ca_file = NamedTempFile::new().unwrap();
    std::fs::write(&ca_file, certificate.pem()).unwrap();
    let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
    #[expect(deprecated, reason = "ring is the only provider in this build")]
    let config = rustls::ServerConfig::builder().with_no_client_auth();
    let config = config.with_single_cert(vec![certificate.der().clone()], key).unwrap();
    let tls = Some(Arc::new(config).into());
    (MockOrigin::on(reserve().listen(8).unwrap(), tls, move |_| reply()), ca_file)
}

fn trusting(ca_file: &NamedTempFile, address: SocketAddr) -> ClientSetup {
    let dns = FakeDns::default();
    dns.publish(&[address]);
    let mut setup = dns.setup("https://images.test");
    setup.origin.ca_file = Some(ca_file.path().into());
    setup
}

#[test]
fn https_is_verified_and_reused() {
    scenario(async {
        let (mock, ca_file) = secure("images.test", 3000, || ok("secret"));
        let rig = trusting(&ca_file, mock.address).start();
        assert_eq!([rig.get().await.unwrap(), rig.get().await.unwrap()], ["secret"; 2]);
        assert_eq!(mock.connections(), [0, 0]);
    });
}

#[test]
fn a_redirect_is_followed_into_https_but_not_out_of_it() {
    scenario(async {
        let leaves = || reply("302 Found\r\nLocation: http://images.test/b", "from https");
        let (target, ca_file) = secure("images.test", 3000, leaves);
        let origin =
            MockOrigin::start(|_| reply("302 Found\r\nLocation: https://images.test/a", ""));
        let mut setup = trusting(&ca_file, target.address);
        setup.origin.servers = vec![origin.url().parse().unwrap()];
        setup.origin.follow_redirects = vec![RedirectHost::parse("images.test").unwrap()];
        assert_eq!(setup.start().get().await.unwrap(), "from https");
    });
}

#[test]
fn a_bad_certificate_is_refused_with_its_reason() {
    scenario(async {
        let (_, stranger) = secure("images.test", 3000, || ok(""));
        for (host, last_year, trusted, reason) in [
            ("other.test", 3000, None, "it is for another name"),
            ("images.test", 2001, None, "it has expired"),
            ("images.test", 3000, Some(&stranger), "no trusted authority issued it"),
        ] {
            let (mock, own) = secure(host, last_year, || ok(""));
            let rig = trusting(trusted.unwrap_or(&own), mock.address).start();
            assert_eq!(rig.get().await, Err(OriginError::Certificate(reason)));
            assert!(mock.seen().is_empty());
        }
    });
}

#[test]
fn an_unframed_body_that_tls_did_not_end_is_cut() {
    scenario(async {
        let unframed = || MockReply::Close("HTTP/1.1 200 OK\r\n\r\nperhaps half".into());
        let (mock, ca_file) = secure("images.test", 3000, unframed);
        assert_eq!(trusting(&ca_file, mock.address).start().get().await, Err(OriginError::Cut));
    });
}

#[test]
fn the_connect_timeout_covers_the_handshake() {
    scenario(async {
        let (_, ca_file) = secure("images.test", 3000, || ok(""));
        let mute = reserve().listen(8).unwrap();
        let mut setup = ClientSetup::new(&[format!("https://{}", mute.local_addr().unwrap())]);
        (setup.origin.ca_file, setup.origin.connect_timeout) = (Some(ca_file.path().into()), BRIEF);
        assert_eq!(setup.start().get().await, Err(OriginError::ConnectTimeout));
    });
}

#[test]
fn a_ca_file_without_a_certificate_fails_at_start() {
    scenario(async {
        let empty = NamedTempFile::new().unwrap();
        let error = trusting(&empty, reserve().local_addr().unwrap()).try_start().err().unwrap();
        let path = empty.path().display();
        assert_eq!(
            error.to_string(),
            format!("origins.main: ca_file {path}: it holds no PEM certificate")
        );
    });
}
