//! ARC (Megiddo and Modha): LRUs of the entries seen once and seen again, whose boundary moves when
//! a ghost of either comes back.

use super::lists::Lists;
use crate::sim::cache::SimulatedCache;

const ONCE: usize = 0;
const AGAIN: usize = 1;
const ONCE_GHOSTS: usize = 2;
const AGAIN_GHOSTS: usize = 3;

pub struct AdaptiveReplacement {
    capacity: u64,
    /// The weight that `ONCE` should have.
    target: f64,
    lists: Lists<4>,
}

impl AdaptiveReplacement {
    pub fn new(capacity: u64) -> Self {
        AdaptiveReplacement { capacity, target: 0.0, lists: Lists::new() }
    }

    /// The rarer kind of ghost moves the boundary further.
    fn adapt(&mut self, ghosts: usize, weight: u64) {
        let (once, again) =
            (self.lists.weight(ONCE_GHOSTS) as f64, self.lists.weight(AGAIN_GHOSTS) as f64);
        let step =
            if ghosts == ONCE_GHOSTS { (again / once).max(1.0) } else { -(once / again).max(1.0) };
        self.target = (self.target + step * weight as f64).clamp(0.0, self.capacity as f64);
    }

    fn evict(&mut self, is_for_again_ghost: bool) {
        let once = self.lists.weight(ONCE) as f64;
        let is_once_over = once > self.target || (is_for_again_ghost && once == self.target);
        if (is_once_over && once > 0.0) || self.lists.weight(AGAIN) == 0 {
            self.lists.pass(ONCE, ONCE_GHOSTS);
        } else {
            self.lists.pass(AGAIN, AGAIN_GHOSTS);
        }
    }
}

impl SimulatedCache for AdaptiveReplacement {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let ghosts = match self.lists.get(key) {
            Some(item) if matches!(item.list, ONCE | AGAIN) => {
                self.lists.put(AGAIN, key, item.weight);
                return true;
            }
            _ if weight > self.capacity => return false,
            ghost => ghost.map(|ghost| ghost.list),
        };
        if let Some(ghosts) = ghosts {
            self.adapt(ghosts, weight);
            self.lists.remove(key);
        }
        while self.lists.weight(ONCE) + self.lists.weight(AGAIN) + weight > self.capacity {
            self.evict(ghosts == Some(AGAIN_GHOSTS));
        }
        let lists = &mut self.lists;
        lists.put(if ghosts.is_some() { AGAIN } else { ONCE }, key, weight);
        lists.trim(ONCE_GHOSTS, self.capacity - lists.weight(ONCE));
        lists.trim(AGAIN_GHOSTS, 2 * self.capacity - (lists.total() - lists.weight(AGAIN_GHOSTS)));
        false
    }
}
