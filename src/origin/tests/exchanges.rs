//! Requests, responses and the connections that carry them.

use futures_util::future::join_all;
use http_body::Body;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};

use super::mock::*;
use crate::origin::OriginError;
use crate::origin::pool::{IDLE_LIFETIME, MAX_IDLE, MAX_IDLE_WITH_BUFFERS};

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n";

async fn answer_to(reply: impl Fn() -> MockReply + 'static) -> Result<String, OriginError> {
    TestClient::to(&MockOrigin::start(move |_| reply())).get().await
}

#[test]
fn one_connection_carries_every_kind_of_response() {
    scenario(async {
        let mock = MockOrigin::start(|seen| match seen.number {
            0 => ok("plain"),
            1 => MockReply::Send(format!("{CHUNKED}1\r\nc\r\n0\r\nChecksum: 1\r\n\r\n")),
            2 => MockReply::Send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n".into()),
            3 => reply("304 Not Modified", ""),
            _ => ok(&"x".repeat(1 << 20)),
        });
        let rig = TestClient::to(&mock);
        assert_eq!(rig.get().await.unwrap(), "plain");
        assert_eq!(rig.get().await.unwrap(), "abc");
        assert_eq!(rig.ask("HEAD /").await.unwrap().headers()["content-length"], "9");
        assert_eq!(rig.ask("GET /").await.unwrap().status(), 304);
        assert_eq!(rig.get().await.unwrap().len(), 1 << 20);
        assert_eq!(rig.get().await.unwrap().len(), 1 << 20);
        assert_eq!(mock.connections(), [0; 6]);
        let counts = ["requests", "connections", "bytes", "errors"].map(|name| rig.count(name));
        assert_eq!(counts, [6, 1, 8 + (2 << 20), 0]);
    });
}

#[test]
fn every_metric_exists_before_the_first_request() {
    scenario(async {
        let text = ClientSetup::new(&[url_of(&reserve())]).start().metrics.render();
        for name in ["requests", "bytes", "errors", "retries", "connections"] {
            assert!(text.contains(&format!("tenure_origin_{name}_total{{origin=\"main\"}} 0")));
        }
        assert!(text.contains("tenure_origin_latency_seconds_count{origin=\"main\"} 0"));
    });
}

#[test]
fn small_responses_come_to_arrive_in_one_piece() {
    scenario(async {
        let rig = TestClient::to(&MockOrigin::start(|_| ok(&"x".repeat(16 << 10))));
        for _ in 0..3 {
            rig.get().await.unwrap();
        }
        let mut body = rig.client.fetch(0, &request("GET /")).await.unwrap().into_body();
        assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap().len(), 16 << 10);
        assert!(body.is_end_stream());
    });
}

#[test]
fn interim_responses_are_skipped_and_repeated_headers_keep_their_order() {
    scenario(async {
        let mock = MockOrigin::start(|_| {
            let interim = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: a\r\n\r\n";
            MockReply::Close(format!(
                "{interim}HTTP/1.1 200 OK\r\nA: 2\r\nB: x\r\nA: 1\r\n\r\nbody"
            ))
        });
        let mut asked = request("GET /");
        for (name, value) in [("c", "2"), ("c", "1"), ("host", "given"), ("content-length", "7")] {
            asked.headers.append(name, value.parse().unwrap());
        }
        let response = TestClient::to(&mock).client.fetch(0, &asked).await.unwrap();
        assert_eq!(response.headers().get_all("a").iter().collect::<Vec<_>>(), ["2", "1"]);
        assert!(!response.headers().contains_key("link"));
        assert_eq!(response.collect().await.unwrap().to_bytes(), "body");
        assert_eq!(mock.seen()[0].head, "GET / HTTP/1.1\r\nhost: given\r\nc: 2\r\nc: 1\r\n\r\n");
    });
}

#[test]
fn ambiguous_framing_is_an_error() {
    scenario(async {
        for head in [
            "200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked",
            "200 OK\r\nTransfer-Encoding: chunked\r\ncontent-length: 5",
            "200 OK\r\nContent-Length: 5\r\nContent-Length: 4",
            "304 Not Modified\r\nContent-Length: 5, 4",
            "200 OK\r\nContent-Length: +5",
            "200 OK\r\nContent-Length : 5\r\nTransfer-Encoding\t: chunked",
            "200 OK\r\nContent-Length: 99999999999999999999",
            "200 OK\r\nTransfer-Encoding: gzip, chunked",
            "200 OK\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
            "101 Switching Protocols\r\nUpgrade: websocket",
        ] {
            let answer =
                answer_to(move || MockReply::Close(format!("HTTP/1.1 {head}\r\n\r\n0\r\n\r\n")));
            assert!(matches!(answer.await, Err(OriginError::Malformed(_))), "{head}");
        }
    });
}

#[test]
fn a_space_before_a_colon_is_removed() {
    scenario(async {
        let head = "HTTP/1.1 200 OK\r\nETag \t: a\r\nContent-Length : 2\r\n\r\n";
        let mock = MockOrigin::start(move |_| MockReply::Send(format!("{head}ab")));
        let response = TestClient::to(&mock).ask("GET /").await.unwrap();
        assert_eq!(response.headers()["etag"], "a");
        assert_eq!(response.body(), "ab");
    });
}

#[test]
fn equal_lengths_become_one() {
    scenario(async {
        let mock = MockOrigin::start(|_| reply("200 OK\r\nContent-Length: 2, 2", "ab"));
        let response = TestClient::to(&mock).ask("GET /").await.unwrap();
        assert_eq!(response.headers().get_all("content-length").iter().collect::<Vec<_>>(), ["2"]);
    });
}

#[test]
fn a_cut_body_stays_an_error_however_often_it_is_polled() {
    scenario(async {
        for cut in ["HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nab", CHUNKED] {
            let rig = TestClient::to(&MockOrigin::start(|_| MockReply::Close(cut.into())));
            let mut body = rig.client.fetch(0, &request("GET /")).await.unwrap().into_body();
            assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "ab");
            for _ in 0..2 {
                assert_eq!(body.frame().await.unwrap().unwrap_err(), OriginError::Cut);
            }
            assert!(!body.is_end_stream());
            assert_eq!(rig.count("errors"), 1);
        }
    });
}

#[test]
fn bytes_beyond_a_response_never_answer_the_next_request() {
    scenario(async {
        let whole = "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n";
        let mock = MockOrigin::start(move |seen| {
            MockReply::Send(format!("{whole}{}{whole}!", seen.number))
        });
        let rig = TestClient::to(&mock);
        assert_eq!([rig.get().await.unwrap(), rig.get().await.unwrap()], ["0", "1"]);
        assert_eq!(mock.connections(), [0, 1]);
    });
}

#[test]
fn an_abandoned_body_closes_its_connection() {
    scenario(async {
        let mock = MockOrigin::start(|seen| match seen.number {
            0 => MockReply::Send(CHUNKED.into()),
            _ => ok("next"),
        });
        let rig = TestClient::to(&mock);
        drop(rig.client.fetch(0, &request("GET /")).await.unwrap());
        mock.closed(1).await;
        assert_eq!(rig.get().await.unwrap(), "next");
    });
}

#[test]
fn silence_before_the_head_or_within_the_body_times_out() {
    scenario(async {
        for said in ["", CHUNKED] {
            let mut setup =
                ClientSetup::new(&[MockOrigin::start(|_| MockReply::Send(said.into())).url()]);
            setup.origin.read_timeout = BRIEF;
            let error = setup.start().get().await.unwrap_err();
            assert_eq!((error.status().as_u16(), error), (504, OriginError::ReadTimeout));
        }
    });
}

#[test]
fn a_reader_that_pauses_does_not_time_the_origin_out() {
    scenario(async {
        let setup = ClientSetup::new(&[MockOrigin::start(|_| ok(&"x".repeat(4 << 20))).url()]);
        let read_timeout = setup.origin.read_timeout;
        let response = setup.start().client.fetch(0, &request("GET /")).await.unwrap();
        skip(read_timeout * 2).await;
        assert_eq!(response.collect().await.unwrap().to_bytes().len(), 4 << 20);
    });
}

#[test]
fn only_a_safe_request_is_repeated_after_a_reused_connection_dies() {
    scenario(async {
        for (line, repeated) in [("GET /", true), ("HEAD /", true), ("POST /", false)] {
            let mock = MockOrigin::start(|seen| match seen.number {
                1 => MockReply::Close(String::new()),
                _ => ok(""),
            });
            let rig = TestClient::to(&mock);
            rig.get().await.unwrap();
            assert_eq!(rig.ask(line).await.is_ok(), repeated, "{line}");
            assert_eq!(mock.seen().len(), 2 + usize::from(repeated));
            assert_eq!(
                [rig.count("retries"), rig.count("errors")],
                [repeated, !repeated].map(u64::from)
            );
        }
    });
}

#[test]
fn a_408_on_a_reused_connection_counts_as_its_closing() {
    scenario(async {
        let mock = MockOrigin::start(|seen| match seen.number {
            1 => MockReply::Close("HTTP/1.1 408 Idle\r\nConnection: close\r\n\r\n".into()),
            _ => ok("object"),
        });
        let rig = TestClient::to(&mock);
        assert_eq!([rig.get().await.unwrap(), rig.get().await.unwrap()], ["object"; 2]);
        assert_eq!(mock.connections(), [0, 0, 1]);
    });
}

#[test]
fn a_new_connection_that_dies_is_not_tried_again() {
    scenario(async {
        let mock = MockOrigin::start(|_| MockReply::Close(String::new()));
        assert_eq!(TestClient::to(&mock).get().await, Err(OriginError::Closed));
        assert_eq!(mock.seen().len(), 1);
    });
}

#[test]
fn idle_connections_are_bounded_and_expire() {
    scenario(async {
        let mock = MockOrigin::start(|_| ok(""));
        let rig = TestClient::to(&mock);
        join_all((0..MAX_IDLE + 3).map(|_| rig.get())).await;
        mock.closed(3).await;
        join_all((0..MAX_IDLE + 1).map(|_| rig.get())).await;
        assert_eq!(rig.count("connections"), MAX_IDLE as u64 + 4);
        skip(IDLE_LIFETIME).await;
        mock.closed(MAX_IDLE + 4).await;
    });
}

#[test]
fn idle_connections_that_have_given_up_their_buffers_are_used_again() {
    scenario(async {
        let mock = MockOrigin::start(|_| ok(&"x".repeat(1 << 20)));
        let rig = TestClient::to(&mock);
        for _ in 0..2 {
            let bodies = join_all((0..MAX_IDLE_WITH_BUFFERS + 8).map(|_| rig.get())).await;
            assert!(bodies.into_iter().all(|body| body.unwrap().len() == 1 << 20));
        }
        assert_eq!(rig.count("connections"), MAX_IDLE_WITH_BUFFERS as u64 + 8);
    });
}

#[test]
fn an_upload_streams_with_the_framing_of_its_body() {
    scenario(async {
        let mock = MockOrigin::start(|seen| ok(&seen.body));
        let rig = TestClient::to(&mock);
        for (start, rest, expected) in [
            ("PUT / HTTP/1.1\r\nContent-Length: 4\r\n\r\nab", "cd", "abcd"),
            (
                "GET / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n",
                "1\r\na\r\n0\r\n\r\n",
                "1\r\na\r\n0\r\n\r\n",
            ),
            ("POST / HTTP/1.1\r\n\r\n", "", ""),
        ] {
            let (upload, mut client) = incoming(start).await;
            let (response, _) = tokio::join!(rig.send(upload), client.write_all(rest.as_bytes()));
            assert_eq!(response.unwrap().body(), expected);
        }
        assert_eq!(mock.seen()[2].header("content-length"), Some("0"));
    });
}

#[test]
fn an_upload_goes_on_after_an_early_answer() {
    scenario(async {
        let socket = reserve();
        let rig = ClientSetup::new(&[url_of(&socket)]).start();
        let listener = socket.listen(1).unwrap();
        let (upload, mut client) = incoming("PUT / HTTP/1.1\r\nContent-Length: 4\r\n\r\nab").await;
        let (response, mut origin) = tokio::join!(rig.send(upload), async {
            let mut origin = BufReader::new(listener.accept().await.unwrap().0);
            read_until(&mut origin, "\r\n\r\n").await.unwrap();
            origin.write_all(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n").await.unwrap();
            origin
        });
        assert_eq!(response.unwrap().status(), 202);
        client.write_all(b"cd").await.unwrap();
        let mut received = String::new();
        origin.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "abcd");
    });
}

#[test]
fn a_client_that_stalls_or_leaves_is_not_the_origins_fault() {
    scenario(async {
        let mut setup = ClientSetup::new(&[MockOrigin::start(|_| ok("")).url()]);
        setup.upload_timeout = BRIEF;
        let rig = setup.start();
        let start = "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n";
        let (upload, _stalled) = incoming(start).await;
        assert_eq!(rig.send(upload).await.unwrap_err().status(), 408);
        let (upload, left) = incoming(start).await;
        drop(left);
        assert_eq!(rig.send(upload).await.unwrap_err().status(), 400);
        assert_eq!(rig.count("errors"), 0);
    });
}
