//! Reading HTTP/1.1 messages, for the origin and the client alike. It is written apart from the
//! proxy's HTTP library, so that the two cannot agree on a mistake.

use std::io::{self, BufRead, ErrorKind, Read};

/// Header fields in the order sent, with names in lower case.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(String, String)> {
        self.0.iter()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.0.iter().filter(|(found, _)| found.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }
}

/// A message's first line, in words, and its fields.
pub fn read_head(input: &mut impl BufRead) -> io::Result<(Vec<String>, Headers)> {
    let words = read_line(input)?.split(' ').map(str::to_owned).collect();
    Ok((words, read_fields(input)?))
}

pub fn read_fields(input: &mut impl BufRead) -> io::Result<Headers> {
    let mut headers = Headers::default();
    while let Some((name, value)) = read_line(input)?.split_once(':') {
        headers.0.push((name.to_ascii_lowercase(), value.trim().to_owned()));
    }
    Ok(headers)
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}

/// How much of a body is still to be read.
#[derive(Clone, Copy, PartialEq)]
pub enum Remainder {
    Bytes(u64),
    /// So many bytes of this chunk, and then more chunks.
    Chunks(u64),
    UntilClose,
}

impl Remainder {
    /// `None` if the headers announce no framing.
    pub fn of(headers: &Headers) -> Option<Self> {
        if headers.get("transfer-encoding") == Some("chunked") {
            return Some(Self::Chunks(0));
        }
        headers.get("content-length").map(|length| Self::Bytes(length.parse().unwrap()))
    }

    /// Reads until `body` is `length` bytes long or has ended. A cut is an error.
    pub fn read(
        &mut self,
        input: &mut impl BufRead,
        body: &mut Vec<u8>,
        length: usize,
    ) -> io::Result<()> {
        while body.len() < length && *self != Self::Bytes(0) {
            let wanted = (length - body.len()) as u64;
            match self {
                Self::UntilClose => return input.take(wanted).read_to_end(body).map(drop),
                Self::Chunks(0) => *self = Self::next_chunk(input)?,
                Self::Bytes(left) | Self::Chunks(left) => {
                    let wanted = wanted.min(*left);
                    if (input.take(wanted).read_to_end(body)? as u64) < wanted {
                        return Err(ErrorKind::UnexpectedEof.into());
                    }
                    *left -= wanted;
                    if *self == Self::Chunks(0) {
                        read_line(input)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn next_chunk(input: &mut impl BufRead) -> io::Result<Self> {
        match u64::from_str_radix(&read_line(input)?, 16).unwrap() {
            0 => read_fields(input).map(|_| Self::Bytes(0)),
            size => Ok(Self::Chunks(size)),
        }
    }
}
