//! Request collapsing: joining a fetch of the same object instead of starting another.

use tokio::sync::oneshot;

use super::answer::{Delivery, FillAnswer, LeaderOnly};
use super::channel::{FillChannel, Follower};
use super::head_fetch::FetchOrder;
use super::table::{CollapseKey, Fill};
use crate::cache::{Lookup, PurgeStatus};
use crate::proxy::clock::now;
use crate::proxy::machine::RequestForm;

pub struct JoinedFill {
    pub follower: Follower,
    /// Set for the request that started the fill. It is ready by the time the answer is.
    pub leader: Option<oneshot::Receiver<LeaderOnly>>,
}

impl FetchOrder {
    /// Joins a fill that will probably serve this request, or starts one. Does neither if the cache
    /// has changed since `lookup`, because the fill to join may just have finished. `selector` is
    /// empty unless it is known what the object varies on.
    pub fn join_or_start(mut self, selector: &[u8], lookup: Option<&Lookup>) -> Option<JoinedFill> {
        let spec = self.spec.clone();
        let (address, class, fills) = (spec.address, spec.class(), &spec.context.fills);
        let mut shard = fills.lock(address.id);
        let expects_personal = shard.hints.expects_personal(address.id, class);
        let is_signed = spec.routed.signs_conditions;
        if is_signed || expects_personal && self.stale.is_none() && self.form == RequestForm::Blocks
        {
            self.form = RequestForm::Verbatim;
        }
        let key =
            (self.reuse.collapses() && !expects_personal && !is_signed).then(|| CollapseKey {
                is_head: class.is_head,
                has_authorization: class.has_authorization,
                selector: selector.to_vec(),
            });
        if let Some(key) = &key
            && let Some(fill) = shard.running(address).find(|fill| self.may_join(fill, key))
        {
            return Some(JoinedFill { follower: fill.channel.follow(0), leader: None });
        }
        if lookup.is_some_and(|lookup| spec.cache().is_outdated(lookup)) {
            return None;
        }

        let channel = FillChannel::new(None, 0..0);
        let follower = channel.follow(0);
        let guard = shard.register(fills, address, channel, key);
        drop(shard);
        let (sender, leader) = oneshot::channel();
        tokio::task::spawn_local(self.run(guard, sender));
        Some(JoinedFill { follower, leader: Some(leader) })
    }

    fn may_join(&self, fill: &Fill, ours: &CollapseKey) -> bool {
        let Some(theirs) = fill.collapse_key.as_ref().filter(|_| !fill.is_revoked()) else {
            return false;
        };
        let selects = |selector: &[u8]| ours.selector.is_empty() || ours.selector == selector;
        (theirs.is_head, theirs.has_authorization) == (ours.is_head, ours.has_authorization)
            && match fill.channel.answer() {
                None => selects(&theirs.selector),
                // A request that comes after the answer may have it only as it could a stored one.
                Some(FillAnswer::Shared(answer))
                    if matches!(answer.delivery, Delivery::Stored)
                        && fill.channel.reach(answer.head.version).is_some() =>
                {
                    let head = &answer.head;
                    selects(&head.selector)
                        && self.reuse.allows(head.version)
                        && head.freshness.is_fresh(now())
                        && self.spec.cache().purge_status(fill.address.id, head)
                            == PurgeStatus::Unaffected
                }
                Some(_) => false,
            }
    }
}
