//! A shard's memory as the policy sees it.

use zerocopy::{FromBytes, IntoBytes};

use crate::config::PolicySettings;
use crate::index::{IndexEntry, MappedArray, ShardMemory, TableWriter};
use crate::policy::{self, Budget, Policy, PolicyEntries, PolicyState, SlotNumber};

const STATE_WORDS: usize = size_of::<PolicyState>().div_ceil(size_of::<u64>());

/// The words that the policy needs in a shard of `slots`, beside the one in each slot.
pub fn policy_words(slots: u32) -> u32 {
    (STATE_WORDS + policy::words_for(slots)) as u32
}

/// Weights are pages. The extra slots of a scattered record are not the policy's business.
pub struct ShardSlots {
    pub writer: TableWriter,
    links: MappedArray<u64>,
}

impl ShardSlots {
    /// The first slot of a record.
    pub fn record(&self, slot: SlotNumber) -> Option<IndexEntry> {
        self.writer.table().entry(slot).filter(|entry| !entry.fingerprint.is_extra())
    }
}

impl PolicyEntries for ShardSlots {
    fn slots(&self) -> u32 {
        self.writer.table().slots()
    }

    fn is_live(&self, slot: SlotNumber) -> bool {
        slot < self.writer.extent() && self.record(slot).is_some()
    }

    fn word(&self, slot: SlotNumber) -> u64 {
        self.links[slot as usize]
    }

    fn set_word(&mut self, slot: SlotNumber, word: u64) {
        self.links[slot as usize] = word;
    }

    fn weight(&self, slot: SlotNumber) -> u64 {
        self.record(slot).map_or(0, |entry| self.writer.table().pages(entry))
    }

    fn hash(&self, slot: SlotNumber) -> u64 {
        self.record(slot).map_or(0, |entry| entry.fingerprint.popularity())
    }
}

/// All of a shard that only its lock's holder may touch.
pub struct ShardData {
    pub slots: ShardSlots,
    settings: PolicySettings,
    policy: MappedArray<u64>,
    /// Stands in for the policy's state if the mapping has no room for it.
    spare: PolicyState,
}

impl ShardData {
    pub fn new(memory: ShardMemory, settings: PolicySettings) -> Self {
        let ShardMemory { writer, links, policy } = memory;
        Self {
            slots: ShardSlots { writer, links },
            settings,
            policy,
            spare: PolicyState::default(),
        }
    }

    pub fn state(&self) -> &PolicyState {
        PolicyState::ref_from_prefix(self.policy.as_bytes()).map_or(&self.spare, |(state, _)| state)
    }

    pub fn policy(&mut self, budget: Budget) -> Policy<'_, ShardSlots> {
        let split = STATE_WORDS.min(self.policy.len());
        let (state, words) = self.policy.split_at_mut(split);
        let state = PolicyState::mut_from_prefix(state.as_mut_bytes());
        let state = state.map_or(&mut self.spare, |(state, _)| state);
        Policy::new(self.settings, budget, state, words, &mut self.slots)
    }

    /// The policy, for calls that evict nothing.
    pub fn unbounded_policy(&mut self) -> Policy<'_, ShardSlots> {
        self.policy(Budget::UNBOUNDED)
    }
}
