//! A few lists of weighed keys, oldest first, with each key in one of them at most.

use super::map::KeyMap;

#[derive(Clone, Copy, Debug, Default)]
pub struct ListEntry {
    pub key: u64,
    pub weight: u64,
    pub list: usize,
    /// For the policy's own use.
    pub count: u8,
}

#[derive(Clone, Copy)]
struct ListNode {
    item: ListEntry,
    older: usize,
    newer: usize,
}

/// The first `N` nodes hold no key: each closes the ring of one list.
pub struct Lists<const N: usize> {
    nodes: Vec<ListNode>,
    free: Vec<usize>,
    by_key: KeyMap<usize>,
    weights: [u64; N],
}

impl<const N: usize> Lists<N> {
    pub fn new() -> Self {
        let nodes = (0..N)
            .map(|list| ListNode { item: ListEntry::default(), older: list, newer: list })
            .collect();
        Lists { nodes, free: Vec::new(), by_key: KeyMap::default(), weights: [0; N] }
    }

    pub fn weight(&self, list: usize) -> u64 {
        self.weights[list]
    }

    pub fn total(&self) -> u64 {
        self.weights.iter().sum()
    }

    pub fn get(&self, key: u64) -> Option<ListEntry> {
        self.by_key.get(&key).map(|&at| self.nodes[at].item)
    }

    pub fn count_mut(&mut self, key: u64) -> Option<&mut u8> {
        self.by_key.get(&key).map(|&at| &mut self.nodes[at].item.count)
    }

    pub fn oldest(&self, list: usize) -> Option<ListEntry> {
        Some(self.nodes[list].newer).filter(|&at| at != list).map(|at| self.nodes[at].item)
    }

    /// Makes the key the newest of `list`, with a count of zero, whether or not it was in a list.
    pub fn put(&mut self, list: usize, key: u64, weight: u64) {
        let mut is_new = false;
        let at = *self.by_key.entry(key).or_insert_with(|| {
            is_new = true;
            self.free.pop().unwrap_or(self.nodes.len())
        });
        if !is_new {
            self.unlink(at);
        }
        let older = self.nodes[list].older;
        let node = ListNode { item: ListEntry { key, weight, list, count: 0 }, older, newer: list };
        match self.nodes.get_mut(at) {
            Some(place) => *place = node,
            None => self.nodes.push(node),
        }
        self.nodes[older].newer = at;
        self.nodes[list].older = at;
        self.weights[list] += weight;
    }

    /// Makes the oldest of `from` the newest of `to`.
    pub fn pass(&mut self, from: usize, to: usize) -> Option<ListEntry> {
        self.oldest(from).inspect(|item| self.put(to, item.key, item.weight))
    }

    pub fn remove(&mut self, key: u64) -> Option<ListEntry> {
        let at = self.by_key.remove(&key)?;
        self.unlink(at);
        self.free.push(at);
        Some(self.nodes[at].item)
    }

    pub fn pop(&mut self, list: usize) -> Option<ListEntry> {
        self.remove(self.oldest(list)?.key)
    }

    /// Drops the oldest of `list` until it weighs `limit` at most.
    pub fn trim(&mut self, list: usize, limit: u64) {
        while self.weight(list) > limit && self.pop(list).is_some() {}
    }

    fn unlink(&mut self, at: usize) {
        let ListNode { item, older, newer } = self.nodes[at];
        self.nodes[older].newer = newer;
        self.nodes[newer].older = older;
        self.weights[item.list] -= item.weight;
    }
}
