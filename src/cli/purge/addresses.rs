//! Which addresses of one name have yet to confirm a purge.

use std::collections::BTreeMap;
use std::net::SocketAddr;

#[derive(Clone, Debug, Default)]
pub struct NodeProgress {
    /// How many of the purges it has answered.
    pub answered: usize,
    /// What it said of each purge that it took for invalid.
    pub rejected: Vec<String>,
    pub attempts: usize,
    pub is_in_progress: bool,
    pub has_connected: bool,
    /// It has answered them all, or has failed in a way that another attempt would not change.
    pub is_finished: bool,
    pub error: Option<String>,
}

#[derive(Default)]
pub struct NameProgress {
    pub nodes: BTreeMap<SocketAddr, NodeProgress>,
    /// From the latest look-up that succeeded.
    pub current: Vec<SocketAddr>,
    /// The most IPv4 and IPv6 addresses in any one look-up. A node that leaves the name's records
    /// is awaited until another address takes its place, as a replaced pod's does.
    expected: [usize; 2],
}

impl NameProgress {
    pub fn resolved(&mut self, addresses: Vec<SocketAddr>) {
        for (ipv6, expected) in [false, true].into_iter().zip(&mut self.expected) {
            let count = addresses.iter().filter(|address| address.is_ipv6() == ipv6).count();
            *expected = count.max(*expected);
        }
        addresses.iter().for_each(|&address| _ = self.nodes.entry(address).or_default());
        self.current = addresses;
    }

    pub fn is_complete(&self) -> bool {
        !self.nodes.is_empty() && self.nodes.keys().all(|&address| !self.awaits(address))
    }

    /// Whether the purge is incomplete without this address.
    pub fn awaits(&self, address: SocketAddr) -> bool {
        let ipv6 = address.is_ipv6();
        !self.nodes[&address].is_finished && !self.covers(ipv6) && !self.is_unused(ipv6)
    }

    fn family(&self, ipv6: bool) -> impl Iterator<Item = (&SocketAddr, &NodeProgress)> {
        self.nodes.iter().filter(move |(address, _)| address.is_ipv6() == ipv6)
    }

    fn covers(&self, ipv6: bool) -> bool {
        let finished = self.family(ipv6).filter(|(_, node)| node.is_finished).count();
        finished >= self.expected[usize::from(ipv6)]
            && self.family(ipv6).all(|(at, node)| node.is_finished || !self.current.contains(at))
    }

    /// A name such as `localhost` lists each node in both families, though it may listen in one.
    /// So a family in which nothing listens is ignored, if the other has as many addresses.
    fn is_unused(&self, ipv6: bool) -> bool {
        self.expected[usize::from(ipv6)] <= self.expected[usize::from(!ipv6)]
            && self.family(!ipv6).any(|(_, node)| node.has_connected)
            && self.family(ipv6).all(|(_, node)| node.attempts > 0 && !node.has_connected)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One look-up, and one attempt at each address. Those marked `!` refuse the connection.
    fn round(name: &mut NameProgress, addresses: &str) -> bool {
        let address = |text: &str| SocketAddr::new(text.trim_matches('!').parse().unwrap(), 1);
        name.resolved(addresses.split(' ').map(address).collect());
        for text in addresses.split(' ') {
            let node = name.nodes.get_mut(&address(text)).unwrap();
            node.attempts += 1;
            (node.has_connected, node.is_finished) = (!text.contains('!'), !text.contains('!'));
        }
        name.is_complete()
    }

    #[test]
    fn a_family_in_which_nothing_listens_is_ignored_unless_it_has_more_nodes() {
        for (addresses, is_complete) in [
            ("!::1 127.0.0.1", true),
            ("::1 !127.0.0.1", true),
            ("!::1 !127.0.0.1", false),
            ("!::1 127.0.0.1 !127.0.0.2", false),
            ("!::1 !::2 127.0.0.1", false),
            ("!::1 ::2 127.0.0.1 127.0.0.2", false),
        ] {
            assert_eq!(round(&mut NameProgress::default(), addresses), is_complete, "{addresses}");
        }
    }

    #[test]
    fn a_node_that_leaves_the_name_is_awaited_until_it_has_a_new_address() {
        let mut name = NameProgress::default();
        assert!(!name.is_complete());
        assert!(!round(&mut name, "127.0.0.1 !127.0.0.2"));
        assert!(!round(&mut name, "127.0.0.1"));
        assert!(!round(&mut name, "127.0.0.1 !127.0.0.3"));
        assert!(round(&mut name, "127.0.0.1 127.0.0.3"));
    }
}
