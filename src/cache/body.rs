//! Bodies that are stored apart from their heads, and the pins that keep them from the sweeper.

use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::head::{Head, HeadForm};
use super::names::{
    BLOCK_SIZE, BlockNumber, KeyHasher, LARGEST_OBJECT, ObjectAddress, ObjectId, Version,
};
use crate::store::{EntryHandle, StoreWorker};

/// The blocks of a longer body, of 256 GiB, are not looked up one by one: few of them can be stored.
const MOST_LISTED_BLOCKS: u64 = 1 << 20;

/// A body of unknown length is taken to end after this many blocks in a row that are not stored.
const LONGEST_GAP: usize = 64;

/// The records that hold one version's body.
#[derive(Clone, Copy, Debug)]
pub struct BodyRecords {
    /// Where the object's first variant is.
    pub address: ObjectAddress,
    pub version: Version,
    /// What its records are filed under.
    id: ObjectId,
    is_detached: bool,
    pub length: Option<u64>,
}

impl BodyRecords {
    /// The blocks of a head, if it has any.
    pub fn blocks_of(partition: usize, head: &Head, hasher: &KeyHasher) -> Option<Self> {
        (head.has_body && !head.is_inline()).then(|| {
            let object =
                if head.selector.is_empty() { head.blocks } else { hasher.object(&head.key) };
            Self {
                address: ObjectAddress { partition, id: object },
                version: head.version,
                id: head.blocks,
                is_detached: false,
                length: head.length,
            }
        })
    }

    /// Whatever the head that is stored at `slot` leads to.
    pub fn of(
        slot: ObjectAddress,
        head: &Head,
        form: HeadForm,
        hasher: &KeyHasher,
    ) -> Option<Self> {
        if form != HeadForm::Detached {
            return Self::blocks_of(slot.partition, head, hasher);
        }
        let address = ObjectAddress { id: hasher.object(&head.key), ..slot };
        Some(Self {
            address,
            version: head.version,
            id: slot.id,
            is_detached: true,
            length: head.length,
        })
    }

    /// The slots where a head that leads to it could be.
    pub fn head_slots(&self) -> Vec<ObjectAddress> {
        match self.is_detached || self.id == self.address.id {
            true => vec![ObjectAddress { id: self.id, ..self.address }],
            false => self.address.siblings().chain([self.address]).collect(),
        }
    }

    /// How many look-ups [`Self::entries`] takes, about.
    pub fn blocks(&self) -> u64 {
        self.length.map_or(LONGEST_GAP as u64, |length| length.div_ceil(BLOCK_SIZE))
    }

    /// Those of its records that are stored, unless it is too long to list them.
    pub fn entries(&self, store: &StoreWorker) -> Option<Vec<EntryHandle>> {
        let find = |key| store.find_anywhere(self.address.partition, &key);
        if self.is_detached {
            return Some(Vec::from_iter(find(self.id.detached_body(self.version))));
        }
        if self.blocks() > MOST_LISTED_BLOCKS {
            return None;
        }
        let (mut entries, mut gap) = (Vec::new(), 0);
        for number in BlockNumber::covering(&(0..self.length.unwrap_or(LARGEST_OBJECT))) {
            let found = find(self.id.block(self.version, number));
            gap = if found.is_some() { 0 } else { gap + 1 };
            entries.extend(found);
            if self.length.is_none() && gap > LONGEST_GAP {
                break;
            }
        }
        Some(entries)
    }
}

/// One worker's pinned bodies, each with its number of pins. Only the sweeper ever contends for it.
pub type PinTable = CachePadded<Mutex<HashMap<Version, (BodyRecords, usize)>>>;

#[derive(Default)]
pub struct BodyPins(Mutex<Vec<Weak<PinTable>>>);

impl BodyPins {
    pub fn new_table(&self) -> Arc<PinTable> {
        let (table, mut tables) = (Arc::default(), self.0.lock());
        tables.retain(|table| table.strong_count() > 0);
        tables.push(Arc::downgrade(&table));
        table
    }

    pub fn all(&self) -> HashMap<Version, BodyRecords> {
        let mut pinned = HashMap::default();
        for table in self.0.lock().iter().filter_map(Weak::upgrade) {
            pinned.extend(table.lock().iter().map(|(&version, &(body, _))| (version, body)));
        }
        pinned
    }
}

/// Keeps the sweeper from the blocks of a version that is being sent or stored.
pub struct BodyPin(Option<(Arc<PinTable>, Version)>);

impl BodyPin {
    pub(super) fn new(table: &Arc<PinTable>, body: Option<BodyRecords>) -> Self {
        Self(body.map(|body| {
            table.lock().entry(body.version).or_insert((body, 0)).1 += 1;
            (table.clone(), body.version)
        }))
    }
}

impl Drop for BodyPin {
    fn drop(&mut self) {
        let Some((table, version)) = &self.0 else { return };
        let mut table = table.lock();
        match table.get_mut(version) {
            Some((_, pins)) if *pins > 1 => *pins -= 1,
            _ => _ = table.remove(version),
        }
    }
}
