//! Checks one response as its bytes arrive.

use crate::object::Object;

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
    /// A head that came in more than one piece.
    partial_head: Vec<u8>,
    /// Bytes of the body so far; `None` within the head.
    received: Option<u64>,
}

impl Response {
    pub fn to(object: Object) -> Self {
        Self { object, partial_head: Vec::new(), received: None }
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
        if let Some(status) = head.code.filter(|&status| status != 200) {
            return Outcome::Failed(format!("status {status}"));
        }
        let length = head.headers.iter().find(|h| h.name.eq_ignore_ascii_case("content-length"));
        match length.and_then(|header| str::from_utf8(header.value).ok()?.parse::<u64>().ok()) {
            Some(length) if length == self.object.size => self.take_body(0, body),
            Some(_) => Outcome::Corrupt,
            None => Outcome::Failed("no Content-Length".into()),
        }
    }

    fn take_body(&mut self, before: u64, bytes: &[u8]) -> Outcome {
        let received = *self.received.insert(before + bytes.len() as u64);
        match self.object.matches(before, bytes) {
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
            let mut response = Response::to(OBJECT);
            let mut outcomes: Vec<_> =
                valid().chunks(size).map(|part| response.take(part)).collect();
            assert_eq!(outcomes.pop(), Some(Outcome::Complete));
            assert!(outcomes.iter().all(|outcome| *outcome == Outcome::Incomplete));
        }
    }

    #[test]
    fn other_bytes_are_corrupt_and_an_error_is_a_failure() {
        let outcome = |raw: &[u8]| Response::to(OBJECT).take(raw);
        assert_eq!(outcome(&[&valid()[..], b"!"].concat()), Outcome::Corrupt);
        assert_eq!(
            outcome(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n123456789"),
            Outcome::Corrupt
        );
        assert_eq!(outcome(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"), Outcome::Corrupt);
        assert_eq!(outcome(b"HTTP/1.1 502 No\r\n\r\n"), Outcome::Failed("status 502".into()));
    }
}
