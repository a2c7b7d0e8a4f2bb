//! Following redirects: where to, with which headers, and how far.

use super::mock::*;
use crate::config::RedirectHost;
use crate::origin::OriginError;

fn redirect(location: &str) -> MockReply {
    reply(&format!("307 Elsewhere\r\nLocation: {location}"), "see there")
}

/// An origin that redirects to `store`, with a new signature each time.
fn redirecting_to(store: &MockOrigin) -> MockOrigin {
    let url = store.url();
    MockOrigin::start(move |seen| redirect(&format!("{url}/blob?signature={}", seen.number)))
}

fn following(mut setup: ClientSetup, host: &str) -> TestClient {
    setup.origin.follow_redirects = vec![RedirectHost::parse(host).unwrap()];
    setup.start()
}

fn following_loopback(origin: &MockOrigin) -> TestClient {
    following(ClientSetup::new(&[origin.url()]), "127.0.0.1")
}

#[test]
fn another_server_gets_the_range_and_conditions_but_no_credentials() {
    scenario(async {
        let store = MockOrigin::start(|_| reply("206 Part\r\nSet-Cookie: store=1", "a"));
        let origin = redirecting_to(&store);
        let rig = following(ClientSetup::with_key(&origin), "127.0.0.1");
        let mut asked = request("GET /layer");
        for name in ["range", "if-range", "authorization", "cookie", "x-api-key", "host"] {
            asked.headers.insert(name, "v".parse().unwrap());
        }
        let response = rig.client.fetch(0, &asked).await.unwrap();
        assert_eq!((response.status().as_u16(), response.headers().get("set-cookie")), (206, None));
        let host = store.address;
        let head =
            format!("GET /blob?signature=0 HTTP/1.1\r\nhost: {host}\r\nrange: v\r\nif-range: v");
        assert_eq!(store.seen()[0].head.trim_end(), head);
    });
}

#[test]
fn credentials_stay_on_the_origin_until_the_chain_has_left_it() {
    scenario(async {
        let socket = reserve();
        let back = format!("{}/back", url_of(&socket));
        let store = MockOrigin::start(move |_| redirect(&back)).url();
        let origin =
            MockOrigin::on(socket.listen(8).unwrap(), None, move |seen| match seen.line() {
                "GET /a/first" => redirect("second"),
                "GET /a/second" => redirect(&store),
                _ => ok("end"),
            });
        let mut asked = request("GET /a/first");
        asked.headers.insert("authorization", "secret".parse().unwrap());
        assert_eq!(
            following_loopback(&origin).client.fetch(0, &asked).await.unwrap().status(),
            200
        );
        let seen = origin.seen();
        let sent: Vec<_> = seen.iter().map(|seen| seen.header("authorization")).collect();
        assert_eq!(sent, [Some("secret"), Some("secret"), None]);
        assert_eq!(origin.connections(), [0; 3]);
    });
}

#[test]
fn a_write_and_a_redirect_to_an_unlisted_host_are_passed_on() {
    scenario(async {
        let store = MockOrigin::start(|_| ok(""));
        let origin = redirecting_to(&store);
        let other_port = origin.address.to_string();
        for (line, host) in [("POST /", "127.0.0.1"), ("GET /", "cdn.test"), ("GET /", &other_port)]
        {
            let rig = following(ClientSetup::new(&[origin.url()]), host);
            assert_eq!(rig.ask(line).await.unwrap().body(), "see there");
        }
        assert!(store.seen().is_empty());
    });
}

#[test]
fn a_loop_ends_in_an_error() {
    scenario(async {
        let origin = MockOrigin::start(|_| redirect("/again"));
        assert_eq!(following_loopback(&origin).get().await, Err(OriginError::TooManyRedirects));
        assert_eq!(origin.seen().len(), 6);
    });
}

#[test]
fn a_refused_target_is_asked_for_anew_once() {
    scenario(async {
        let store = MockOrigin::start(|seen| match seen.line() {
            "GET /blob?signature=1" => ok("object"),
            _ => reply("403 Expired\r\nCache-Control: max-age=60", ""),
        });
        let rig = following_loopback(&redirecting_to(&store));
        assert_eq!(rig.get().await.unwrap(), "object");
        let refused = rig.ask("GET /").await.unwrap();
        assert_eq!(refused.status(), 403);
        assert_eq!(refused.headers()["cache-control"], "no-store");
        assert_eq!(store.connections(), [0; 4]);
    });
}
