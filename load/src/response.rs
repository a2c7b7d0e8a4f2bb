//! Checks one response as its bytes arrive.

use crate::object::{Object, VERSION_HEADER};
use crate::request::RequestKind;

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Incomplete,
    Complete,
    /// An error that the client could see.
    Failed(String),
    /// A success with other bytes than the origin's.
    Corrupt,
}

pub struct Response {
    pub object: Object,
    expected_status: u16,
    /// The version that the head names, whose bytes the body must have.
    version: u64,
    /// A head that came in more than one piece.
    partial_head: Vec<u8>,
    /// Bytes of the body so far; `None` within the head.
    received: Option<u64>,
}

impl Response {
    pub fn to(object: Object, request: RequestKind) -> Self {
        let expected_status = if request == RequestKind::Conditional { 304 } else { 200 };
        Self { object, expected_status, version: 0, partial_head: Vec::new(), received: None }
    }

    /// The bytes of the body so far.
    pub fn body_length(&self) -> u64 {
        self.received.unwrap_or(0)
    }

    pub fn take(&mut self, bytes: &[u8]) -> Outcome {
        if let Some(received) = self.received {
            return self.take_body(received, bytes);
        }
        let mut partial_head = std::mem::take(&mut self.partial_head);
        let bytes = if partial_head.is_empty() {
            bytes
        } else {
            partial_head.extend_from_slice(bytes);
            &partial_head
        };
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Response::new(&mut headers);
        let body = match head.parse(bytes) {
            Ok(httparse::Status::Complete(length)) => &bytes[length..],
            Ok(httparse::Status::Partial) => {
                self.partial_head = bytes.to_vec();
                return Outcome::Incomplete;
            }
            Err(error) => return Outcome::Failed(error.to_string()),
        };
        if let Some(status) = head.code.filter(|&status| status != self.expected_status) {
            return Outcome::Failed(format!("status {status}"));
        }
        if self.expected_status == 304 {
            return if body.is_empty() { Outcome::Complete } else { Outcome::Corrupt };
        }
        let number = |name: &str| {
            let header =
                head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(header.value).ok()?.parse::<u64>().ok()
        };
        self.version = number(VERSION_HEADER).unwrap_or(0);
        match number("Content-Length") {
            Some(length) if length == self.object.size => self.take_body(0, body),
            Some(_) => Outcome::Corrupt,
            None => Outcome::Failed("no Content-Length".into()),
        }
    }

    fn take_body(&mut self, before: u64, bytes: &[u8]) -> Outcome {
        let received = *self.received.insert(before + bytes.len() as u64);
        match self.object.at_version(self.version).matches(before, bytes) {
            false => Outcome::Corrupt,
            true if received == self.object.size => Outcome::Complete,
            true => Outcome::Incomplete,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: Object = Object { key: 1, size: 9 };

    fn valid() -> Vec<u8> {
        let mut raw = b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n".to_vec();
        raw.extend(OBJECT.content(0..9).flatten());
        raw
    }

    #[test]
    fn a_response_is_complete_at_its_last_byte_however_it_is_divided() {
        for size in 1..valid().len() {
            let mut response = Response::to(OBJECT, RequestKind::Minimal);
            let mut outcomes: Vec<_> =
                valid().chunks(size).map(|part| response.take(part)).collect();
            assert_eq!(outcomes.pop(), Some(Outcome::Complete));
            assert!(outcomes.iter().all(|outcome| *outcome == Outcome::Incomplete));
        }
    }

    #[test]
    fn other_bytes_are_corrupt_and_an_error_is_a_failure() {
        let outcome = |raw: &[u8]| Response::to(OBJECT, RequestKind::Minimal).take(raw);
        assert_eq!(outcome(&[&valid()[..], b"!"].concat()), Outcome::Corrupt);
        assert_eq!(
            outcome(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n123456789"),
            Outcome::Corrupt
        );
        assert_eq!(outcome(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"), Outcome::Corrupt);
        assert_eq!(outcome(b"HTTP/1.1 502 No\r\n\r\n"), Outcome::Failed("status 502".into()));
    }

    #[test]
    fn a_body_must_be_of_the_version_that_its_head_names() {
        let outcome = |version| {
            let mut raw = b"HTTP/1.1 200 OK\r\nx-version: 2\r\nContent-Length: 9\r\n\r\n".to_vec();
            raw.extend(OBJECT.at_version(version).content(0..9).flatten());
            Response::to(OBJECT, RequestKind::Minimal).take(&raw)
        };
        assert_eq!([0, 1, 2].map(outcome), [Outcome::Corrupt, Outcome::Corrupt, Outcome::Complete]);
    }

    #[test]
    fn a_conditional_request_must_get_304() {
        let outcome = |raw: &[u8]| Response::to(OBJECT, RequestKind::Conditional).take(raw);
        assert_eq!(outcome(b"HTTP/1.1 304 Not Modified\r\n\r\n"), Outcome::Complete);
        assert_eq!(outcome(&valid()), Outcome::Failed("status 200".into()));
    }
}
