//! What builds up over time: purges, dead content, revalidations and memory.
