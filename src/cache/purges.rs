//! Whether a purge covers a head.
//!
//! A purge visits no object, so it takes the same time however many match. Each purge gets a rising
//! sequence number, each head carries the last one issued before it was requested, and a look-up
//! compares the two. While no purge has been made since a head was last checked, that is one load.

use std::hash::Hasher;
use std::sync::{Arc, PoisonError};

use crossbeam_utils::sync::ShardedLock;

use super::head::Head;
use super::names::{KeyHasher, ObjectId, PurgeSequence};
use crate::rules::{self, Freshness, Timestamp};
use crate::store::{Purge, PurgeKind, PurgeRows, PurgeTable};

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

/// What the purges up to `latest` say of a head that is in the index.
pub struct PurgeCheck {
    pub latest: PurgeSequence,
    pub status: PurgeStatus,
    /// Whether the head is so old that [`Purges::status`] could soon take it for purged.
    pub is_outdated: bool,
}

pub struct Purges {
    hasher: KeyHasher,
    table: Arc<PurgeTable>,
    /// Shared while a head is stored, and taken alone to begin a purge or a pass of the sweeper. It
    /// is apart from the table's lock because storing can wait for the policy, and a hit must not.
    barrier: ShardedLock<()>,
}

impl Purges {
    pub fn new(hasher: KeyHasher, table: Arc<PurgeTable>) -> Self {
        Self { hasher, table, barrier: ShardedLock::default() }
    }

    pub fn latest(&self) -> PurgeSequence {
        PurgeSequence(self.table.latest())
    }

    /// Puts a purge in force at once, and runs `then` before any further head is stored.
    pub fn begin(&self, scope: PurgeScope<'_>, soft: bool, then: impl FnOnce(&Purge)) -> Purge {
        let (kind, hash) = match scope {
            PurgeScope::Object(object) => (PurgeKind::Url, object.short()),
            PurgeScope::Tag(tag) => (PurgeKind::Tag, self.hasher.text(tag)),
            PurgeScope::All => (PurgeKind::All, 0),
            PurgeScope::KeyPrefix(prefix) => {
                (PurgeKind::Prefix { length: prefix.len() as u32 }, self.hasher.text(prefix))
            }
        };
        self.while_no_head_is_stored(|| {
            let purge = self.table.begin(kind, hash, soft);
            then(&purge);
            purge
        })
    }

    pub fn while_no_head_is_stored<T>(&self, task: impl FnOnce() -> T) -> T {
        let _alone = self.barrier.write().unwrap_or_else(PoisonError::into_inner);
        task()
    }

    /// Runs `store` with the head's status. No purge can begin in between, so one that begins later
    /// finds whatever was stored.
    pub fn while_no_purge_begins<T>(
        &self,
        object: ObjectId,
        head: &Head,
        store: impl FnOnce(PurgeStatus) -> T,
    ) -> T {
        let _storing = self.barrier.read().unwrap_or_else(PoisonError::into_inner);
        store(self.status(object, head))
    }

    /// For any head. One that was requested before a purge that has been forgotten counts as purged.
    pub fn status(&self, object: ObjectId, head: &Head) -> PurgeStatus {
        if head.purge_sequence == self.latest() {
            return PurgeStatus::Unaffected;
        }
        let rows = self.table.read();
        match head.purge_sequence.0 < rows.forgotten_through() {
            true => PurgeStatus::Purged,
            false => {
                status_of(head, self.newest(&rows, object, head, rows.newest(PurgeKind::All, 0)))
            }
        }
    }

    /// For a head that is in the index, which reflects the forgotten purges.
    pub fn check_stored(&self, object: ObjectId, head: &Head) -> PurgeCheck {
        let latest = self.latest();
        if head.purge_sequence == latest {
            return PurgeCheck { latest, status: PurgeStatus::Unaffected, is_outdated: false };
        }
        let rows = self.table.read();
        let status =
            status_of(head, self.newest(&rows, object, head, rows.newest(PurgeKind::All, 0)));
        PurgeCheck { latest, status, is_outdated: head.purge_sequence.0 < rows.forgotten_next() }
    }

    /// Whether a soft purge covers it that can leave the journal, as one of everything cannot.
    pub fn has_soft_purge_to_apply(&self, object: ObjectId, head: &Head) -> bool {
        self.newest(&self.table.read(), object, head, [0; 2])[1] > head.purge_sequence.0
    }

    /// The newest hard and soft purge that name the head, or else those in `newest`.
    fn newest(
        &self,
        rows: &PurgeRows,
        object: ObjectId,
        head: &Head,
        mut newest: [u64; 2],
    ) -> [u64; 2] {
        let mut include = |kind, hash| {
            let [hard, soft] = rows.newest(kind, hash);
            newest = [newest[0].max(hard), newest[1].max(soft)];
        };
        include(PurgeKind::Url, object.short());
        if rows.has_tags() {
            rules::tags(&head.headers)
                .for_each(|tag| include(PurgeKind::Tag, self.hasher.text(tag)));
        }
        let (mut hasher, mut hashed) = (self.hasher.running(), 0);
        for length in rows.prefix_lengths().take_while(|&length| length as usize <= head.key.len())
        {
            hasher.write(&head.key[hashed..length as usize]);
            hashed = length as usize;
            include(PurgeKind::Prefix { length }, hasher.finish());
        }
        newest
    }
}

fn status_of(head: &Head, [hard, soft]: [u64; 2]) -> PurgeStatus {
    if hard > head.purge_sequence.0 {
        PurgeStatus::Purged
    } else if soft > head.purge_sequence.0 {
        PurgeStatus::Expired(Timestamp(soft / 1000))
    } else {
        PurgeStatus::Unaffected
    }
}

#[cfg(test)]
mod tests {
    use super::super::head::tests::head;
    use super::*;

    const OBJECT: ObjectId = ObjectId(1);

    fn purges() -> Purges {
        after(0)
    }

    fn after(latest: u64) -> Purges {
        Purges::new(KeyHasher::new([0; 16]), Arc::new(PurgeTable::after(latest)))
    }

    fn covers(target: PurgeScope<'_>) -> bool {
        let purges = purges();
        purges.begin(PurgeScope::KeyPrefix(b"/x"), false, |_| {});
        purges.begin(target, false, |_| {});
        let head = head("/pictures/cat.png", &[("surrogate-key", "pets cats")]);
        purges.status(OBJECT, &head) == PurgeStatus::Purged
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
        purges.begin(PurgeScope::All, false, |_| {});
        let head = Head { purge_sequence: purges.latest(), ..head("/a", &[]) };
        purges.begin(PurgeScope::Tag(b"other"), false, |_| {});
        assert_eq!(purges.status(OBJECT, &head), PurgeStatus::Unaffected);
        let soft = purges.begin(PurgeScope::All, true, |_| {});
        assert_eq!(
            purges.status(OBJECT, &head),
            PurgeStatus::Expired(Timestamp(soft.sequence / 1000))
        );
    }

    #[test]
    fn sequence_numbers_rise_even_when_the_clock_has_gone_back() {
        let future = u64::MAX / 2;
        let purges = after(future);
        assert_eq!(purges.begin(PurgeScope::All, false, |_| {}).sequence, future + 1);
    }

    #[test]
    fn old_url_purges_are_forgotten_but_none_that_the_sweeper_has_yet_to_apply() {
        let (purges, old) = (purges(), head("/a", &[("surrogate-key", "pets")]));
        let purge_urls = |ids: std::ops::Range<u128>| {
            ids.for_each(|id| _ = purges.begin(PurgeScope::Object(ObjectId(id)), false, |_| {}))
        };
        purges.begin(PurgeScope::Tag(b"pets"), false, |_| {});
        purge_urls(10..50_000);
        let recent = Head { purge_sequence: purges.latest(), ..head("/b", &[]) };
        purge_urls(50_000..80_000);

        let stored =
            |id, head| purges.check_stored(ObjectId(id), head).status == PurgeStatus::Purged;
        let untagged = head("/a", &[]);
        assert_eq!(
            [stored(1, &old), stored(10, &untagged), stored(50_000, &untagged)],
            [true, false, true]
        );
        assert!(purges.check_stored(OBJECT, &untagged).is_outdated);
        assert_eq!(
            purges.status(ObjectId(10), &untagged),
            PurgeStatus::Purged,
            "it may have been on its way"
        );
        assert_eq!(
            [1, 50_000].map(|id| purges.status(ObjectId(id), &recent)),
            [PurgeStatus::Unaffected, PurgeStatus::Purged]
        );
    }
}
