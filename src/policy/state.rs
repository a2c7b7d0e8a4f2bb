//! What a policy keeps beside its entries' words, the sketch and the ghosts.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::aging::Aging;
use super::entries::{Occupancy, SlotNumber};
use super::ghosts::Refusals;
use super::score::{DecayTime, LEVELS};
use super::share::WrappingCounter;
use super::window::WindowSizer;
use super::word::{BURST_BITS, QueueKind};
use super::worth::MeanSize;

/// A shard gives its policy 11 bytes a slot and these words, [`PolicyState`] included. Changing
/// either changes the layout of the index, which a restart must then copy.
const FIXED_WORDS: usize = 18;
const BYTES_A_SLOT: usize = 11;

/// Enough for one block of the sketch and one bucket of ghosts, however small the shard.
const FEWEST_WORDS: usize = 16;

/// How many words a shard of `slots` has for its sketch and ghosts. The state never takes more
/// than half of a tiny shard's.
pub fn words_for(slots: u32) -> usize {
    let words = history_words(slots);
    let state = size_of::<PolicyState>() / size_of::<u64>();
    (words + FIXED_WORDS).saturating_sub(state).max(words / 2).max(FEWEST_WORDS)
}

/// The words for the sketch and the ghosts where the state is kept elsewhere.
pub fn history_words(slots: u32) -> usize {
    (slots as usize * BYTES_A_SLOT / size_of::<u64>()).max(FEWEST_WORDS)
}

#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PolicyState {
    /// Which policy wrote this memory, and in which layout. It must stay the first word.
    pub(super) layout: u64,
    pub(super) queues: [QueueHead; 4],
    /// Accesses since the last periodic work: halving for `tinylfu`, finding the margin for
    /// `generational`.
    pub(super) counted: u64,
    pub(super) refusals: Refusals,
    pub(super) window: WindowSizer,
    /// The weight that has been added.
    pub(super) arrivals: WrappingCounter<7, BURST_BITS>,
    pub(super) aging: Aging,
    pub(super) mean_size: MeanSize,
    pub(super) ranking: Ranking,
}

impl Default for PolicyState {
    fn default() -> Self {
        zerocopy::FromZeros::new_zeroed()
    }
}

impl PolicyState {
    pub fn young(&self) -> Occupancy {
        self.size_of(QueueKind::Young).plus(self.size_of(QueueKind::Scan))
    }

    pub fn old(&self) -> Occupancy {
        self.size_of(QueueKind::Old).plus(self.size_of(QueueKind::Ranked))
    }

    pub fn total(&self) -> Occupancy {
        self.young().plus(self.old())
    }

    pub(super) fn size_of(&self, queue: QueueKind) -> Occupancy {
        let QueueHead { entries, weight, .. } = self.queues[queue as usize];
        Occupancy { entries: entries.into(), weight }
    }
}

/// The oldest entry of a ring, plus one; zero in an empty ring.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct RingHead(u32);

impl RingHead {
    pub fn at(slot: SlotNumber) -> RingHead {
        RingHead(slot.wrapping_add(1))
    }

    pub fn oldest(self) -> Option<SlotNumber> {
        self.0.checked_sub(1)
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct QueueHead {
    /// Unused for [`QueueKind::Ranked`], whose rings are in [`Ranking`].
    pub ring: RingHead,
    pub entries: u32,
    pub weight: u64,
}

/// The old generation of `generational`: an LRU ring for each level of score.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Ranking {
    pub rings: [RingHead; LEVELS],
    pub weights: [u32; LEVELS],
    /// The sum of each entry's weight times its worth.
    pub worth: u64,
}

impl Ranking {
    /// The rings that hold entries, from the lowest score up.
    #[inline]
    pub fn rising(&self, now: DecayTime) -> impl Iterator<Item = RingHead> {
        let (higher, lower) = self.rings.split_at(now.lowest_level());
        lower.iter().chain(higher).copied().filter(|ring| ring.oldest().is_some())
    }

    /// How many levels above the lowest the weight adds up to `wanted`, and the sum there. If it
    /// never does, the highest level that holds anything.
    pub fn height_holding(&self, wanted: u64, now: DecayTime) -> (usize, u64) {
        let (higher, lower) = self.weights.split_at(now.lowest_level());
        let (mut reached, mut sum) = (0, 0);
        for (height, &weight) in lower.iter().chain(higher).enumerate() {
            if weight > 0 {
                (reached, sum) = (height, sum + u64::from(weight));
                if sum >= wanted {
                    break;
                }
            }
        }
        (reached, sum)
    }
}
