//! A map from keys that are hashes already.

pub type KeyMap<V> = std::collections::HashMap<u64, V, foldhash::fast::FixedState>;
