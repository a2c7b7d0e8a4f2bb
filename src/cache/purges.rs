//! Standing purges, and whether any of them covers an object.
//!
//! A purge visits no object, so it takes the same time however many match. Each purge gets a rising
//! stamp, each head carries the last stamp issued before it was asked for, and a look-up compares
//! the two. While no purge has been made since an object was last judged, that is one load.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::sync::PoisonError;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use foldhash::HashMap;

use super::head::Head;
use super::names::{KeyHasher, ObjectId};
use crate::rules::{self, Freshness, Timestamp};
use crate::store::{Purge, PurgeKind};

/// A purge's place in order: Unix microseconds, pushed forward if the clock has gone back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PurgeSequence(pub(super) u64);

/// What a purge is aimed at.
#[derive(Clone, Copy, Debug)]
pub enum PurgeScope<'a> {
    Object(ObjectId),
    KeyPrefix(&'a [u8]),
    Tag(&'a [u8]),
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeStatus {
    Unaffected,
    /// A soft purge made it stale at this time.
    Expired(Timestamp),
    Purged,
}

impl PurgeStatus {
    /// A freshness as a soft purge leaves it.
    pub fn apply(self, freshness: Freshness, now: Timestamp) -> Freshness {
        match self {
            Self::Expired(since) => freshness.expired(Timestamp(since.0.min(now.0))),
            Self::Unaffected | Self::Purged => freshness,
        }
    }
}

pub struct Purges {
    hasher: KeyHasher,
    latest: AtomicU64,
    /// Readers lock only their own thread's shard, so they share no cache line.
    table: ShardedLock<PurgeMap>,
    /// Shared while a head is stored, and taken alone to begin a purge. It is apart from the table's
    /// lock because storing can wait for the policy, and a hit must not.
    storing: ShardedLock<()>,
}

#[derive(Default)]
struct PurgeMap {
    objects: HashMap<u64, Newest>,
    prefixes: HashMap<u64, Newest>,
    prefix_lengths: BTreeSet<usize>,
    tags: HashMap<u64, Newest>,
    all: Newest,
    /// In force, but not yet in the journal.
    unsettled: Vec<Purge>,
}

/// The last hard and soft purge of one target.
#[derive(Clone, Copy, Default)]
struct Newest {
    hard: PurgeSequence,
    soft: PurgeSequence,
}

impl Newest {
    fn include(&mut self, other: Option<&Self>) {
        if let Some(other) = other {
            *self = Self { hard: self.hard.max(other.hard), soft: self.soft.max(other.soft) };
        }
    }
}

impl PurgeMap {
    fn add(&mut self, purge: &Purge) {
        let newest = match purge.scope {
            PurgeKind::Url => self.objects.entry(purge.hash).or_default(),
            PurgeKind::Tag => self.tags.entry(purge.hash).or_default(),
            PurgeKind::All => &mut self.all,
            PurgeKind::Prefix { length } => {
                self.prefix_lengths.insert(length as usize);
                self.prefixes.entry(purge.hash).or_default()
            }
        };
        let sequence = if purge.soft { &mut newest.soft } else { &mut newest.hard };
        *sequence = PurgeSequence(purge.sequence).max(*sequence);
    }

    fn of(purges: &[Purge]) -> Self {
        let mut table = Self::default();
        purges.iter().for_each(|purge| table.add(purge));
        table
    }
}

impl Purges {
    pub fn new(hasher: KeyHasher, standing: &[Purge], latest: u64) -> Self {
        Self {
            hasher,
            latest: AtomicU64::new(latest),
            table: ShardedLock::new(PurgeMap::of(standing)),
            storing: ShardedLock::default(),
        }
    }

    pub fn latest(&self) -> PurgeSequence {
        PurgeSequence(self.latest.load(Ordering::Acquire))
    }

    /// Puts a purge in force at once. The caller journals it and then calls [`Self::settle`].
    pub fn begin(&self, target: PurgeScope<'_>, soft: bool) -> Purge {
        let (scope, hash) = match target {
            PurgeScope::Object(object) => (PurgeKind::Url, object.short()),
            PurgeScope::Tag(tag) => (PurgeKind::Tag, self.hasher.text(tag)),
            PurgeScope::All => (PurgeKind::All, 0),
            PurgeScope::KeyPrefix(prefix) => {
                (PurgeKind::Prefix { length: prefix.len() as u32 }, self.hasher.text(prefix))
            }
        };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let _alone = self.storing.write().unwrap_or_else(PoisonError::into_inner);
        let mut table = self.write();
        let sequence = self.latest().0.saturating_add(1).max(now.as_micros() as u64);
        let purge = Purge { scope, hash, soft, sequence };
        table.add(&purge);
        table.unsettled.push(purge);
        self.latest.store(sequence, Ordering::Release);
        purge
    }

    pub fn settle(&self, purge: &Purge) {
        self.write().unsettled.retain(|other| other.sequence != purge.sequence);
    }

    /// Forgets the purges that the journal has retired, and adopts those it has folded.
    pub fn reload(&self, journalled: impl FnOnce() -> Vec<Purge>) {
        // The large part is built outside the lock. Whatever was unsettled before the journal was
        // read, or begun since, may be missing from it, and is carried over.
        let latest = self.latest();
        let unsettled = self.read().unsettled.clone();
        let mut fresh = PurgeMap::of(&journalled());
        unsettled.iter().for_each(|purge| fresh.add(purge));
        let mut table = self.write();
        if self.latest() != latest {
            let since = |newest: &Newest| newest.hard.max(newest.soft) > latest;
            let PurgeMap { objects, prefixes, tags, .. } = &mut fresh;
            for (new, old) in
                [(objects, &table.objects), (prefixes, &table.prefixes), (tags, &table.tags)]
            {
                for (hash, newest) in old.iter().filter(|(_, newest)| since(newest)) {
                    new.entry(*hash).or_default().include(Some(newest));
                }
            }
            fresh.prefix_lengths.extend(&table.prefix_lengths);
        }
        fresh.all.include(Some(&table.all));
        fresh.unsettled = std::mem::take(&mut table.unsettled);
        let old = std::mem::replace(&mut *table, fresh);
        drop(table);
        drop(old);
    }

    pub fn purge_status(&self, object: ObjectId, head: &Head) -> PurgeStatus {
        if head.purge_sequence == self.latest() {
            return PurgeStatus::Unaffected;
        }
        self.status(object, head)
    }

    /// Runs `store` unless the head is purged. No purge can begin in between, so one that begins
    /// later finds whatever was stored.
    pub fn unless_purged(&self, object: ObjectId, head: &Head, store: impl FnOnce()) {
        let _storing = self.storing.read().unwrap_or_else(PoisonError::into_inner);
        if self.purge_status(object, head) != PurgeStatus::Purged {
            store();
        }
    }

    fn status(&self, object: ObjectId, head: &Head) -> PurgeStatus {
        let table = self.read();
        let mut newest = table.all;
        newest.include(table.objects.get(&object.short()));
        if !table.tags.is_empty() {
            for tag in rules::tags(&head.headers) {
                newest.include(table.tags.get(&self.hasher.text(tag)));
            }
        }
        let (mut hasher, mut hashed) = (self.hasher.running(), 0);
        for &length in table.prefix_lengths.range(..=head.key.len()) {
            hasher.write(&head.key[hashed..length]);
            hashed = length;
            newest.include(table.prefixes.get(&hasher.finish()));
        }
        if newest.hard > head.purge_sequence {
            PurgeStatus::Purged
        } else if newest.soft > head.purge_sequence {
            PurgeStatus::Expired(Timestamp(newest.soft.0 / 1000))
        } else {
            PurgeStatus::Unaffected
        }
    }

    fn read(&self) -> ShardedLockReadGuard<'_, PurgeMap> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, PurgeMap> {
        self.table.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::super::head::tests::head;
    use super::*;

    const OBJECT: ObjectId = ObjectId(1);

    fn purges() -> Purges {
        Purges::new(KeyHasher::new([0; 16]), &[], 0)
    }

    fn covers(target: PurgeScope<'_>) -> bool {
        let purges = purges();
        purges.begin(PurgeScope::KeyPrefix(b"/x"), false);
        purges.begin(target, false);
        let head = head("/pictures/cat.png", &[("surrogate-key", "pets cats")]);
        purges.purge_status(OBJECT, &head) == PurgeStatus::Purged
    }

    #[test]
    fn a_purge_covers_what_it_names_and_nothing_else() {
        use PurgeScope::*;
        for target in [
            Object(OBJECT),
            KeyPrefix(b"/pictures/"),
            KeyPrefix(b"/pictures/cat.png"),
            Tag(b"cats"),
            All,
        ] {
            assert!(covers(target), "{target:?}");
        }
        for target in [
            Object(ObjectId(2)),
            KeyPrefix(b"/pictures/d"),
            KeyPrefix(b"/pictures/cat.png?"),
            Tag(b"cat"),
        ] {
            assert!(!covers(target), "{target:?}");
        }
    }

    #[test]
    fn a_response_asked_for_after_a_purge_is_spared() {
        let purges = purges();
        purges.begin(PurgeScope::All, false);
        let head = Head { purge_sequence: purges.latest(), ..head("/a", &[]) };
        purges.begin(PurgeScope::Tag(b"other"), false);
        assert_eq!(purges.purge_status(OBJECT, &head), PurgeStatus::Unaffected);
        let soft = purges.begin(PurgeScope::All, true);
        assert_eq!(
            purges.purge_status(OBJECT, &head),
            PurgeStatus::Expired(Timestamp(soft.sequence / 1000))
        );
    }

    #[test]
    fn stamps_rise_even_when_the_clock_has_gone_back() {
        let future = u64::MAX / 2;
        let purges = Purges::new(KeyHasher::new([0; 16]), &[], future);
        assert_eq!(purges.begin(PurgeScope::All, false).sequence, future + 1);
    }

    #[test]
    fn a_reload_drops_retired_purges_but_none_on_its_way_to_the_journal() {
        let (purges, head) = (purges(), head("/a", &[]));
        purges.settle(&purges.begin(PurgeScope::Object(ObjectId(1)), false));
        purges.begin(PurgeScope::Object(ObjectId(2)), false);
        purges.reload(|| {
            purges.settle(&purges.begin(PurgeScope::Object(ObjectId(3)), false));
            Vec::new()
        });
        let purged =
            [1, 2, 3].map(|id| purges.purge_status(ObjectId(id), &head) == PurgeStatus::Purged);
        assert_eq!(purged, [false, true, true]);
    }
}
