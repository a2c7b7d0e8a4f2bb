//! The PROXY protocol, versions 1 and 2, by which a TCP balancer passes on its client's address.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use ppp::{PartialResult, v1, v2};

/// The longest line of version 1, as its specification says.
const LONGEST_LINE: usize = 107;

/// The peers that may send a header. A reload replaces them.
#[derive(Clone, Default)]
pub struct TrustedProxies(Arc<ArcSwap<Vec<IpNet>>>);

impl TrustedProxies {
    pub fn replace(&self, networks: &[IpNet]) {
        self.0.store(Arc::new(networks.to_vec()));
    }

    pub fn contains(&self, peer: IpAddr) -> bool {
        self.0.load().iter().any(|network| network.contains(&peer))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyHeader {
    /// `client` is `None` where the balancer speaks for itself, as in a health check.
    Complete {
        length: usize,
        client: Option<SocketAddr>,
    },
    Incomplete,
    Invalid,
}

impl ProxyHeader {
    /// Reads the header at the start of `bytes`. No header is incomplete after 65,551 bytes.
    pub fn parse(bytes: &[u8]) -> Self {
        match v2::Header::try_from(bytes) {
            Ok(header) => Self::Complete { length: header.len(), client: client_of(&header) },
            Err(error) if error.is_incomplete() => Self::Incomplete,
            Err(_) => Self::parse_line(&bytes[..bytes.len().min(LONGEST_LINE)]),
        }
    }

    /// The parser is given only whole lines, since it takes some partial ones for invalid.
    fn parse_line(bytes: &[u8]) -> Self {
        let Some(end) = memchr::memchr(b'\n', bytes) else {
            let may_begin = bytes.iter().zip(b"PROXY ").all(|(sent, expected)| sent == expected);
            let may_end = bytes.len() < LONGEST_LINE;
            return if may_begin && may_end { Self::Incomplete } else { Self::Invalid };
        };
        let line = &bytes[..=end];
        // Whatever follows UNKNOWN is to be ignored.
        let is_unknown = line == b"PROXY UNKNOWN\r\n"
            || line.starts_with(b"PROXY UNKNOWN ") && line.ends_with(b"\r\n");
        let client = match v1::Header::try_from(line).map(|header| header.addresses) {
            _ if is_unknown => None,
            Ok(v1::Addresses::Tcp4(ends)) => Some((ends.source_address, ends.source_port).into()),
            Ok(v1::Addresses::Tcp6(ends)) => Some((ends.source_address, ends.source_port).into()),
            Ok(v1::Addresses::Unknown) | Err(_) => return Self::Invalid,
        };
        Self::Complete { length: line.len(), client }
    }
}

fn client_of(header: &v2::Header<'_>) -> Option<SocketAddr> {
    match header.addresses {
        _ if header.command == v2::Command::Local => None,
        v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binary(command: u8, family: u8, payload: &[u8]) -> Vec<u8> {
        let length = u16::try_from(payload.len()).unwrap().to_be_bytes();
        [b"\r\n\r\n\0\r\nQUIT\n", &[command, family][..], &length, payload].concat()
    }

    #[test]
    fn a_header_is_incomplete_until_its_last_byte_and_takes_nothing_after_it() {
        let ends = [192, 0, 2, 1, 192, 0, 2, 2, 0, 7, 0, 80];
        let extended = [&ends[..], b"\x02\0\x01a"].concat();
        for (header, client) in [
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 7 80\r\n".to_vec(), Some("192.0.2.1:7")),
            (b"PROXY TCP6 2001:db8::1 ::1 7 80\r\n".to_vec(), Some("[2001:db8::1]:7")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (b"PROXY UNKNOWN ::1 ::1 7 80 and more\r\n".to_vec(), None),
            (binary(0x21, 0x11, &ends), Some("192.0.2.1:7")),
            (binary(0x21, 0x11, &extended), Some("192.0.2.1:7")),
            (binary(0x21, 0x21, &[0; 36]), Some("[::]:0")),
            (binary(0x20, 0x11, &ends), None),
            (binary(0x20, 0x00, &[]), None),
        ] {
            for cut in 0..header.len() {
                assert_eq!(ProxyHeader::parse(&header[..cut]), ProxyHeader::Incomplete);
            }
            let (length, client) = (header.len(), client.map(|client| client.parse().unwrap()));
            let parsed = ProxyHeader::parse(&[&header[..], b"GET / HTTP/1.1\r\n"].concat());
            assert_eq!(parsed, ProxyHeader::Complete { length, client });
        }
    }

    #[test]
    fn anything_else_is_invalid() {
        for bytes in [
            &b"GET"[..],
            b"\x16\x03\x01",
            b"PROXY TCP4 ::1 ::1 7 80\r\n",
            b"PROXY TCP4 192.0.2.1 192.0.2.2 70000 80\r\n",
            b"PROXY TCP4 192.0.2.1 192.0.2.2 7 80\n",
            format!("PROXY UNKNOWN {}\r\n", "a".repeat(100)).as_bytes(),
            &binary(0x31, 0x11, &[0; 12]),
            &binary(0x21, 0x11, &[0; 11]),
        ] {
            assert_eq!(ProxyHeader::parse(bytes), ProxyHeader::Invalid, "{}", bytes.escape_ascii());
        }
    }
}
