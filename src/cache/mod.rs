//! Objects made of blocks: heads, versions, the RAM tier and purges.

pub mod store;
