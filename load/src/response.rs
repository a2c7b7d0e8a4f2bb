//! Checks one response as its bytes arrive.

use crate::object::Object;

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Unfinished,
    Whole,
    /// An error that the client could see.
    Failed(String),
    /// A success with other bytes than the origin's.
    Corrupt,
}

pub struct Response {
    pub object: Object,
    /// A head that came in more than one piece.
    gathered: Vec<u8>,
    /// Bytes of the body so far; `None` within the head.
    received: Option<u64>,
}

impl Response {
    pub fn to(object: Object) -> Self {
        Self { object, gathered: Vec::new(), received: None }
    }

    pub fn take(&mut self, bytes: &[u8]) -> Verdict {
        if let Some(received) = self.received {
            return self.take_body(received, bytes);
        }
        let mut gathered = std::mem::take(&mut self.gathered);
        let bytes = if gathered.is_empty() {
            bytes
        } else {
            gathered.extend_from_slice(bytes);
            &gathered
        };
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Response::new(&mut headers);
        let body = match head.parse(bytes) {
            Ok(httparse::Status::Complete(length)) => &bytes[length..],
            Ok(httparse::Status::Partial) => {
                self.gathered = bytes.to_vec();
                return Verdict::Unfinished;
            }
            Err(error) => return Verdict::Failed(error.to_string()),
        };
        if let Some(status) = head.code.filter(|&status| status != 200) {
            return Verdict::Failed(format!("status {status}"));
        }
        let length = head.headers.iter().find(|h| h.name.eq_ignore_ascii_case("content-length"));
        match length.and_then(|header| str::from_utf8(header.value).ok()?.parse::<u64>().ok()) {
            Some(length) if length == self.object.size => self.take_body(0, body),
            Some(_) => Verdict::Corrupt,
            None => Verdict::Failed("no Content-Length".into()),
        }
    }

    fn take_body(&mut self, before: u64, bytes: &[u8]) -> Verdict {
        let received = *self.received.insert(before + bytes.len() as u64);
        match self.object.holds(before, bytes) {
            false => Verdict::Corrupt,
            true if received == self.object.size => Verdict::Whole,
            true => Verdict::Unfinished,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: Object = Object { key: 1, size: 9 };

    fn sound() -> Vec<u8> {
        let mut raw = b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n".to_vec();
        raw.extend(OBJECT.content(0..9).flatten());
        raw
    }

    #[test]
    fn a_response_is_whole_at_its_last_byte_however_it_is_divided() {
        for size in 1..sound().len() {
            let mut response = Response::to(OBJECT);
            let mut verdicts: Vec<_> =
                sound().chunks(size).map(|part| response.take(part)).collect();
            assert_eq!(verdicts.pop(), Some(Verdict::Whole));
            assert!(verdicts.iter().all(|verdict| *verdict == Verdict::Unfinished));
        }
    }

    #[test]
    fn other_bytes_are_corrupt_and_an_error_is_a_failure() {
        let verdict = |raw: &[u8]| Response::to(OBJECT).take(raw);
        assert_eq!(verdict(&[&sound()[..], b"!"].concat()), Verdict::Corrupt);
        assert_eq!(
            verdict(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n123456789"),
            Verdict::Corrupt
        );
        assert_eq!(verdict(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"), Verdict::Corrupt);
        assert_eq!(verdict(b"HTTP/1.1 502 No\r\n\r\n"), Verdict::Failed("status 502".into()));
    }
}
