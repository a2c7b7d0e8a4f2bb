//! Fetching an object that has no usable head: a miss, or a revalidation.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, RANGE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tokio::sync::oneshot;

use super::feed::{Answer, Feed, Follower};
use super::hole::Stretch;
use super::pump::{Pump, store_head};
use super::table::{Fill, Invitation, Registration, Uncacheable};
use crate::cache::{Access, Head, Lookup, PurgeSequence, PurgeStatus, StoredObject, Version};
use crate::config::SetCookie;
use crate::origin::OriginBody;
use crate::proxy::extent::{Extent, Widened};
use crate::proxy::fault::{Fault, Setback};
use crate::proxy::permit::Permit;
use crate::proxy::visit::{Visit, now};
use crate::rules::{self, Freshness, Timestamp, Unstorable, Vary};

/// How the client's request is put to the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    /// Without its conditions, and with its range widened to whole blocks.
    #[default]
    Blocks,
    /// Without its conditions or its range.
    Whole,
    /// As it came, because the answer will probably not be stored.
    Verbatim,
}

pub struct Opening {
    /// What to revalidate.
    pub stale: Option<Rc<StoredObject>>,
    /// The last purge before the cache was looked in.
    pub purge_sequence: PurgeSequence,
    pub shape: Shape,
    /// The request's selector, if known; `None` if it is to wait for no other request.
    pub collapse: Option<Vec<u8>>,
    /// A version that has been tried already.
    pub avoid: Option<Version>,
}

pub struct Opened {
    pub follower: Follower,
    /// Set for the request that started the fill. It is ready by the time the answer is.
    pub lead: Option<oneshot::Receiver<Lead>>,
}

/// What is only for the client whose request went to the origin.
pub enum Lead {
    Cookies(Vec<HeaderValue>),
    /// A stored object that still stands, under headers that cannot be shared.
    Revalidated(Arc<Head>, Bytes),
    /// A response that cannot be shared, and how the request was put.
    Response(Box<Response<OriginBody>>, Shape, Permit),
}

impl Opening {
    /// Joins a fill that will probably serve this request, or starts one. Does neither if the
    /// cache has changed since it gave `found`, because the fill to join may just have finished.
    pub fn join_or_start(mut self, visit: &Rc<Visit>, found: Option<&Lookup>) -> Option<Opened> {
        let (address, authorised) = (visit.address, visit.is_authorised());
        let mut shard = visit.fills().lock(address.id);
        if self.stale.is_none() && shard.expects_uncacheable(address.id, authorised) {
            self.collapse = None;
            if self.shape == Shape::Blocks {
                self.shape = Shape::Verbatim;
            }
        }
        let head_only = visit.is_head();
        let invitation =
            self.collapse.take().map(|selector| Invitation { head_only, authorised, selector });
        if let Some(invitation) = &invitation
            && let Some(fill) =
                shard.running(address).find(|fill| self.may_join(visit, fill, invitation))
        {
            return Some(Opened { follower: fill.feed.follow(0), lead: None });
        }
        if found.is_some_and(|found| visit.cache().is_outdated(found)) {
            return None;
        }

        let feed = Feed::new(None, 0..0);
        let follower = feed.follow(0);
        let registration = shard.register(visit.fills(), address, feed, invitation);
        drop(shard);
        let (sender, lead) = oneshot::channel();
        tokio::task::spawn_local(self.run(visit.clone(), registration, sender));
        Some(Opened { follower, lead: Some(lead) })
    }

    fn may_join(&self, visit: &Visit, fill: &Fill, ours: &Invitation) -> bool {
        let Some(theirs) = fill.invitation.as_ref().filter(|_| !fill.is_revoked()) else {
            return false;
        };
        let selects = |selector: &[u8]| ours.selector.is_empty() || ours.selector == selector;
        (theirs.head_only, theirs.authorised) == (ours.head_only, ours.authorised)
            && match fill.feed.answer() {
                None => selects(&theirs.selector),
                Some(Answer::Fetched(head)) => {
                    selects(&head.selector)
                        && Some(head.version) != self.avoid
                        && head.freshness.remaining(now()) > 0
                        && visit.cache().purge_status(fill.address.id, &head)
                            == PurgeStatus::Unaffected
                }
                Some(_) => false,
            }
    }

    async fn run(self, visit: Rc<Visit>, registration: Registration, lead: oneshot::Sender<Lead>) {
        let fill = &*registration.fill;
        let mut fetch =
            Fetch { opening: self, visit: &visit, fill, lead: Some(lead), requested: now() };
        if let Err(fault) = fetch.run().await {
            fill.feed.conclude(Answer::Failed(Setback::Failed(fault)));
        }
    }
}

/// An opening's task.
struct Fetch<'a> {
    opening: Opening,
    visit: &'a Visit,
    fill: &'a Fill,
    lead: Option<oneshot::Sender<Lead>>,
    requested: Timestamp,
}

impl Fetch<'_> {
    async fn run(&mut self) -> Result<(), Fault> {
        let permit = self.visit.permit()?;
        let mut response = self.ask().await?;
        let extent = Extent::of(&response);
        if let Some(stale) =
            self.opening.stale.clone().filter(|stale| self.confirms(stale, &response))
        {
            self.refresh(&stale, response.headers()).await;
            return Ok(());
        }

        self.visit.amend(response.headers_mut());
        let assessed = self.visit.assess(response.status(), response.headers(), self.requested);
        if assessed.is_ok() {
            self.visit.fills().lock(self.fill.address.id).note_cacheable(self.fill.address.id);
        }
        let (freshness, extent) = match (assessed, extent.filter(|extent| self.trusts(extent))) {
            (Ok(freshness), Some(extent)) if !self.stale_outranks(response.status()) => {
                (freshness, extent)
            }
            (assessed, _) => {
                self.keep_private(response, assessed.err(), permit);
                return Ok(());
            }
        };
        let (parts, body) = response.into_parts();
        let head = Arc::new(self.new_head(parts.status, parts.headers, &extent, freshness));
        let span = extent.start..extent.end.unwrap_or(u64::MAX);
        if !head.has_body {
            // A GET may have stored the whole object since this was asked.
            if self.opening.stale.is_some()
                || self.visit.look_up(Access::ReadOnly).await.object.is_none()
            {
                store_head(self.visit, self.fill, &head, &[]).await;
            }
            self.fill.feed.conclude(Answer::Fetched(head));
            return Ok(());
        }
        if extent.is_fragment() {
            let object = self.fill.address.id;
            self.visit.fills().lock(object).note_run(object, head.version, span.clone());
        }
        // A head goes in before its blocks, so that whatever arrives of a large body is of use.
        if head.length.is_some() && !head.is_inline() {
            store_head(self.visit, self.fill, &head, &[]).await;
        }
        Pump::new(self.visit, self.fill, head, span).run(Stretch::new(body, &extent)).await;
        Ok(())
    }

    /// An answer to the client's own Range, unless it has a label, may be any part of the object.
    fn trusts(&self, extent: &Extent) -> bool {
        let is_verbatim = self.opening.shape == Shape::Verbatim;
        extent.is_labelled || !(is_verbatim && self.visit.request.headers.contains_key(RANGE))
    }

    /// Asks, and asks again more plainly if something that we added confused the origin.
    async fn ask(&mut self) -> Result<Response<OriginBody>, Fault> {
        if self.opening.shape == Shape::Verbatim {
            return self.visit.fetch(&self.visit.verbatim_request()?).await;
        }
        loop {
            let mut request = self.visit.unconditional_request()?;
            let widened =
                self.visit.ranges.as_ref().filter(|_| self.opening.shape == Shape::Blocks);
            let widened = widened.and_then(Widened::of);
            if let Some(widened) = &widened {
                request.headers.insert(RANGE, widened.header());
            }
            if let Some(stale) = &self.opening.stale {
                rules::add_validators(&stale.head.headers, &mut request.headers);
            }
            self.requested = now();
            let response = self.visit.fetch(&request).await?;

            if response.status() == StatusCode::NOT_MODIFIED
                && let Some(stale) = self.opening.stale.clone()
                && !self.confirms(&stale, &response)
            {
                self.visit.cache().forget(&stale);
                self.opening.stale = None;
            } else if widened
                .is_some_and(|widened| widened.confused(&self.visit.request, &response))
            {
                self.opening.shape = Shape::Whole;
            } else {
                return Ok(response);
            }
        }
    }

    fn confirms(&self, stale: &StoredObject, response: &Response<OriginBody>) -> bool {
        let (stored, fresh) = (&stale.head, response.headers());
        match response.status() {
            StatusCode::NOT_MODIFIED => rules::freshens(&stored.headers, fresh),
            status if status == stored.status && self.visit.is_head() => {
                rules::head_matches(&stored.headers, stored.length, fresh)
            }
            _ => false,
        }
    }

    /// An error, even one that may be stored, does not replace what stale-if-error keeps for it.
    fn stale_outranks(&self, status: StatusCode) -> bool {
        self.opening.stale.as_ref().is_some_and(|stale| {
            stale.head.freshness.serves_on_error(now(), status, &self.visit.wishes)
        })
    }

    /// One new head renews every block, since the version stays.
    async fn refresh(&mut self, stale: &StoredObject, fresh: &HeaderMap) {
        let mut headers = stale.head.headers.clone();
        rules::update(&mut headers, fresh);
        self.visit.amend(&mut headers);
        let assessed = self.visit.assess(stale.head.status, &headers, self.requested);
        if assessed.is_ok() {
            self.hand_over_cookies(&mut headers);
        }
        let head = Arc::new(Head {
            selector: self.visit.selector(&Vary::of(&headers)).into(),
            headers,
            freshness: assessed.unwrap_or(stale.head.freshness),
            purge_sequence: self.opening.purge_sequence,
            key: stale.head.key.clone(),
            ..*stale.head
        });
        let inline = stale.inline.clone();
        if assessed.is_ok() {
            store_head(self.visit, self.fill, &head, std::slice::from_ref(&inline)).await;
            self.fill.feed.conclude(Answer::Revalidated(head, inline));
        } else {
            self.drop_stale();
            self.tell_leader(Lead::Revalidated(head, inline));
            self.fill.feed.conclude(Answer::Unshared(StatusCode::NOT_MODIFIED));
        }
    }

    fn new_head(
        &mut self,
        status: StatusCode,
        mut headers: HeaderMap,
        extent: &Extent,
        freshness: Freshness,
    ) -> Head {
        let status = if status == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { status };
        self.hand_over_cookies(&mut headers);
        headers.remove(CONTENT_LENGTH);
        if extent.is_labelled {
            headers.remove(CONTENT_RANGE);
        }
        if status == StatusCode::OK {
            headers.entry(ACCEPT_RANGES).or_insert(HeaderValue::from_static("bytes"));
        }
        let selector = self.visit.selector(&Vary::of(&headers));
        Head {
            key: Bytes::copy_from_slice(&self.visit.key),
            blocks: self.fill.address.id.variant(&selector),
            selector: selector.into(),
            has_strong_validator: status == StatusCode::OK
                && rules::strong_validator(&headers).is_some(),
            status,
            headers,
            length: extent.length,
            has_body: !self.visit.is_head(),
            freshness,
            version: Version::fresh(),
            purge_sequence: self.opening.purge_sequence,
        }
    }

    fn hand_over_cookies(&mut self, headers: &mut HeaderMap) {
        let is_shared = self.visit.route().set_cookie == SetCookie::Store;
        if !is_shared && let http::header::Entry::Occupied(cookies) = headers.entry(SET_COOKIE) {
            self.tell_leader(Lead::Cookies(cookies.remove_entry_mult().1.collect()));
        }
    }

    fn keep_private(
        &mut self,
        response: Response<OriginBody>,
        reason: Option<Unstorable>,
        permit: Permit,
    ) {
        let status = response.status();
        // An outage passes, and some statuses answer only the client's conditions or conduct.
        let lasting = !status.is_server_error() && !matches!(reason, Some(Unstorable::Status(_)));
        if lasting {
            self.drop_stale();
        }
        if let Some(reason) = reason.filter(|_| status != StatusCode::NOT_MODIFIED) {
            let (object, authorised) = (self.fill.address.id, self.visit.is_authorised());
            let note = Uncacheable { object, reason, authorised, lasting, when: Instant::now() };
            self.visit.fills().lock(object).note_uncacheable(note);
        }
        self.tell_leader(Lead::Response(Box::new(response), self.opening.shape, permit));
        self.fill.feed.conclude(Answer::Unshared(status));
    }

    /// An answer to one client's credentials says nothing about what the others may have.
    fn drop_stale(&self) {
        if let Some(stale) = self.opening.stale.as_ref().filter(|_| !self.visit.is_authorised()) {
            self.visit.cache().forget(stale);
        }
    }

    fn tell_leader(&mut self, lead: Lead) {
        if let Some(leader) = self.lead.take() {
            leader.send(lead).ok();
        }
    }
}
