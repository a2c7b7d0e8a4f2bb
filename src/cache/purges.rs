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
use super::names::{Namer, ObjectId};
use super::store::{Purge, Scope};
use crate::rules::{self, Freshness, Timestamp};

/// A purge's place in order: Unix microseconds, pushed forward if the clock has gone back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub(super) u64);

/// What a purge is aimed at.
#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    Object(ObjectId),
    KeyPrefix(&'a [u8]),
    Tag(&'a [u8]),
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Untouched,
    /// A soft purge made it stale at this time.
    Expired(Timestamp),
    Purged,
}

impl Verdict {
    /// A freshness as a soft purge leaves it.
    pub fn apply(self, freshness: Freshness, now: Timestamp) -> Freshness {
        match self {
            Self::Expired(since) => freshness.expired(Timestamp(since.0.min(now.0))),
            Self::Untouched | Self::Purged => freshness,
        }
    }
}

pub struct Purges {
    namer: Namer,
    latest: AtomicU64,
    /// Readers lock only their own thread's shard, so they share no cache line.
    table: ShardedLock<Table>,
    /// Shared while a head is stored, and taken alone to begin a purge. It is apart from the table's
    /// lock because storing can wait for the policy, and a hit must not.
    storing: ShardedLock<()>,
}

#[derive(Default)]
struct Table {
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
    hard: Stamp,
    soft: Stamp,
}

impl Newest {
    fn include(&mut self, other: Option<&Self>) {
        if let Some(other) = other {
            *self = Self { hard: self.hard.max(other.hard), soft: self.soft.max(other.soft) };
        }
    }
}

impl Table {
    fn add(&mut self, purge: &Purge) {
        let newest = match purge.scope {
            Scope::Url => self.objects.entry(purge.hash).or_default(),
            Scope::Tag => self.tags.entry(purge.hash).or_default(),
            Scope::All => &mut self.all,
            Scope::Prefix { length } => {
                self.prefix_lengths.insert(length as usize);
                self.prefixes.entry(purge.hash).or_default()
            }
        };
        let stamp = if purge.soft { &mut newest.soft } else { &mut newest.hard };
        *stamp = Stamp(purge.stamp).max(*stamp);
    }

    fn of(purges: &[Purge]) -> Self {
        let mut table = Self::default();
        purges.iter().for_each(|purge| table.add(purge));
        table
    }
}

impl Purges {
    pub fn new(namer: Namer, standing: &[Purge], latest: u64) -> Self {
        Self {
            namer,
            latest: AtomicU64::new(latest),
            table: ShardedLock::new(Table::of(standing)),
            storing: ShardedLock::default(),
        }
    }

    pub fn latest(&self) -> Stamp {
        Stamp(self.latest.load(Ordering::Acquire))
    }

    /// Puts a purge in force at once. The caller journals it and then calls [`Self::settle`].
    pub fn begin(&self, target: Target<'_>, soft: bool) -> Purge {
        let (scope, hash) = match target {
            Target::Object(object) => (Scope::Url, object.short()),
            Target::Tag(tag) => (Scope::Tag, self.namer.text(tag)),
            Target::All => (Scope::All, 0),
            Target::KeyPrefix(prefix) => {
                (Scope::Prefix { length: prefix.len() as u32 }, self.namer.text(prefix))
            }
        };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let _alone = self.storing.write().unwrap_or_else(PoisonError::into_inner);
        let mut table = self.write();
        let stamp = self.latest().0.saturating_add(1).max(now.as_micros() as u64);
        let purge = Purge { scope, hash, soft, stamp };
        table.add(&purge);
        table.unsettled.push(purge);
        self.latest.store(stamp, Ordering::Release);
        purge
    }

    pub fn settle(&self, purge: &Purge) {
        self.write().unsettled.retain(|other| other.stamp != purge.stamp);
    }

    /// Forgets the purges that the journal has retired, and adopts those it has folded.
    pub fn reload(&self, journalled: impl FnOnce() -> Vec<Purge>) {
        // The large part is built outside the lock. Whatever was unsettled before the journal was
        // read, or begun since, may be missing from it, and is carried over.
        let latest = self.latest();
        let unsettled = self.read().unsettled.clone();
        let mut fresh = Table::of(&journalled());
        unsettled.iter().for_each(|purge| fresh.add(purge));
        let mut table = self.write();
        if self.latest() != latest {
            let since = |newest: &Newest| newest.hard.max(newest.soft) > latest;
            let Table { objects, prefixes, tags, .. } = &mut fresh;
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

    pub fn judge(&self, object: ObjectId, head: &Head) -> Verdict {
        if head.stamp == self.latest() {
            return Verdict::Untouched;
        }
        self.verdict(object, head)
    }

    /// Runs `store` unless the head is purged. No purge can begin in between, so one that begins
    /// later finds whatever was stored.
    pub fn unless_purged(&self, object: ObjectId, head: &Head, store: impl FnOnce()) {
        let _storing = self.storing.read().unwrap_or_else(PoisonError::into_inner);
        if self.judge(object, head) != Verdict::Purged {
            store();
        }
    }

    fn verdict(&self, object: ObjectId, head: &Head) -> Verdict {
        let table = self.read();
        let mut newest = table.all;
        newest.include(table.objects.get(&object.short()));
        if !table.tags.is_empty() {
            for tag in rules::tags(&head.headers) {
                newest.include(table.tags.get(&self.namer.text(tag)));
            }
        }
        let (mut hasher, mut hashed) = (self.namer.running(), 0);
        for &length in table.prefix_lengths.range(..=head.key.len()) {
            hasher.write(&head.key[hashed..length]);
            hashed = length;
            newest.include(table.prefixes.get(&hasher.finish()));
        }
        if newest.hard > head.stamp {
            Verdict::Purged
        } else if newest.soft > head.stamp {
            Verdict::Expired(Timestamp(newest.soft.0 / 1000))
        } else {
            Verdict::Untouched
        }
    }

    fn read(&self) -> ShardedLockReadGuard<'_, Table> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, Table> {
        self.table.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::super::head::tests::head;
    use super::*;

    const OBJECT: ObjectId = ObjectId(1);

    fn purges() -> Purges {
        Purges::new(Namer::new([0; 16]), &[], 0)
    }

    fn covers(target: Target<'_>) -> bool {
        let purges = purges();
        purges.begin(Target::KeyPrefix(b"/x"), false);
        purges.begin(target, false);
        let head = head("/pictures/cat.png", &[("surrogate-key", "pets cats")]);
        purges.judge(OBJECT, &head) == Verdict::Purged
    }

    #[test]
    fn a_purge_covers_what_it_names_and_nothing_else() {
        use Target::*;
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
        purges.begin(Target::All, false);
        let head = Head { stamp: purges.latest(), ..head("/a", &[]) };
        purges.begin(Target::Tag(b"other"), false);
        assert_eq!(purges.judge(OBJECT, &head), Verdict::Untouched);
        let soft = purges.begin(Target::All, true);
        assert_eq!(purges.judge(OBJECT, &head), Verdict::Expired(Timestamp(soft.stamp / 1000)));
    }

    #[test]
    fn stamps_rise_even_when_the_clock_has_gone_back() {
        let future = u64::MAX / 2;
        let purges = Purges::new(Namer::new([0; 16]), &[], future);
        assert_eq!(purges.begin(Target::All, false).stamp, future + 1);
    }

    #[test]
    fn a_reload_drops_retired_purges_but_none_on_its_way_to_the_journal() {
        let (purges, head) = (purges(), head("/a", &[]));
        purges.settle(&purges.begin(Target::Object(ObjectId(1)), false));
        purges.begin(Target::Object(ObjectId(2)), false);
        purges.reload(|| {
            purges.settle(&purges.begin(Target::Object(ObjectId(3)), false));
            Vec::new()
        });
        let purged = [1, 2, 3].map(|id| purges.judge(ObjectId(id), &head) == Verdict::Purged);
        assert_eq!(purged, [false, true, true]);
    }
}
