//! This proxy as one hop in a chain: Via, CDN-Loop and X-Forwarded-For.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName, HeaderValue, Version};
use ipnet::IpNet;

use super::classes::members;
use super::peer::Peer;

/// RFC 8586. Unlike Via, it changes no origin's behaviour and no intermediary removes it.
pub static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
pub static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct ProxyHop {
    loop_id: HeaderValue,
    trusted: Vec<IpNet>,
}

impl ProxyHop {
    pub fn new(node: &str, trusted: Vec<IpNet>) -> Self {
        let loop_id = HeaderValue::try_from(format!("tenure-{node}"));
        Self { loop_id: loop_id.unwrap_or(HeaderValue::from_static("tenure")), trusted }
    }

    /// This process's entry in CDN-Loop.
    pub fn loop_id(&self) -> HeaderValue {
        self.loop_id.clone()
    }

    pub fn has_seen(&self, request: &HeaderMap) -> bool {
        let mut loop_ids = request.get_all(&CDN_LOOP).iter().flat_map(members);
        loop_ids.any(|loop_id| loop_id == self.loop_id.as_bytes())
    }

    /// From the peer back to the first address that is not a trusted proxy's. What stands before
    /// that one may be made up.
    fn chain(&self, request: &HeaderMap, peer: &Peer) -> impl Iterator<Item = IpAddr> {
        let mut reported = request.get_all(&X_FORWARDED_FOR).iter().flat_map(members).rev();
        std::iter::successors(Some(peer.address.ip().to_canonical()), move |later| {
            let is_trusted = self.trusted.iter().any(|network| network.contains(later));
            is_trusted.then(|| address(reported.next()?))?
        })
    }

    pub fn client(&self, request: &HeaderMap, peer: &Peer) -> IpAddr {
        self.chain(request, peer).last().unwrap_or(peer.address.ip())
    }

    /// Only the trusted part of the chain, so that an origin may take its first address.
    pub fn forwarded_for(&self, request: &HeaderMap, peer: &Peer) -> Option<HeaderValue> {
        let mut chain: Vec<String> = self.chain(request, peer).map(|hop| hop.to_string()).collect();
        chain.reverse();
        HeaderValue::try_from(chain.join(", ")).ok()
    }
}

/// Some balancers add the port.
fn address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    let address = text.parse().or_else(|_| text.parse().map(|socket: SocketAddr| socket.ip()));
    address.ok().map(|address| address.to_canonical())
}

/// This proxy's entry in Via.
pub fn via(version: Version) -> HeaderValue {
    HeaderValue::from_static(match version {
        Version::HTTP_10 => "1.0 tenure",
        Version::HTTP_2 => "2 tenure",
        _ => "1.1 tenure",
    })
}
