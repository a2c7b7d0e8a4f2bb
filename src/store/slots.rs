//! A shard's memory as the policy sees it.

use zerocopy::{FromBytes, IntoBytes};

use crate::config::PolicyKind;
use crate::index::{Array, Editor, Entry, ShardMemory};
use crate::policy::{self, Budget, Entries, Policy, Slot, State};

const STATE_WORDS: usize = size_of::<State>().div_ceil(size_of::<u64>());

/// The words that the policy needs in a shard of `slots`, beside the one in each slot.
pub fn policy_words(slots: u32) -> u32 {
    (STATE_WORDS + policy::words_for(slots)) as u32
}

/// Weights are pages. The extra slots of a scattered record are not the policy's business.
pub struct Slots {
    pub editor: Editor,
    links: Array<u64>,
}

impl Slots {
    /// The first slot of a record.
    pub fn record(&self, slot: Slot) -> Option<Entry> {
        self.editor.table().entry(slot).filter(|entry| !entry.fingerprint.is_extra())
    }
}

impl Entries for Slots {
    fn slots(&self) -> u32 {
        self.editor.table().slots()
    }

    fn is_live(&self, slot: Slot) -> bool {
        slot < self.editor.extent() && self.record(slot).is_some()
    }

    fn word(&self, slot: Slot) -> u64 {
        self.links[slot as usize]
    }

    fn set_word(&mut self, slot: Slot, word: u64) {
        self.links[slot as usize] = word;
    }

    fn weight(&self, slot: Slot) -> u64 {
        self.record(slot).map_or(0, |entry| self.editor.table().pages(entry))
    }

    fn hash(&self, slot: Slot) -> u64 {
        self.record(slot).map_or(0, |entry| entry.fingerprint.popularity())
    }
}

/// All of a shard that only its lock's holder may touch.
pub struct Memory {
    pub slots: Slots,
    kind: PolicyKind,
    policy: Array<u64>,
    /// Stands in for the policy's state if the mapping has no room for it.
    spare: State,
}

impl Memory {
    pub fn new(memory: ShardMemory, kind: PolicyKind) -> Self {
        let ShardMemory { editor, links, policy } = memory;
        Self { slots: Slots { editor, links }, kind, policy, spare: State::default() }
    }

    pub fn state(&self) -> &State {
        State::ref_from_prefix(self.policy.as_bytes()).map_or(&self.spare, |(state, _)| state)
    }

    pub fn policy(&mut self, budget: Budget) -> Policy<'_, Slots> {
        let split = STATE_WORDS.min(self.policy.len());
        let (state, words) = self.policy.split_at_mut(split);
        let state = State::mut_from_prefix(state.as_mut_bytes());
        let state = state.map_or(&mut self.spare, |(state, _)| state);
        Policy::new(self.kind, budget, state, words, &mut self.slots)
    }

    /// The policy, for calls that evict nothing.
    pub fn unbounded_policy(&mut self) -> Policy<'_, Slots> {
        self.policy(Budget { weight: u64::MAX, entries: u32::MAX, waiting_room: u64::MAX })
    }
}
