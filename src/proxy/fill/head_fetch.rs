//! Fetching an object that has no usable head: a miss, or a revalidation.

use std::rc::Rc;
use std::sync::Arc;

use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, Entry, RANGE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tokio::sync::oneshot;

use super::answer::{Delivery, FillAnswer, LeaderOnly, SharedAnswer};
use super::ask::{Asked, ask};
use super::body_fetch::{BodyFetch, WORTH_FREEING};
use super::extent::BodyExtent;
use super::ranged_body::RangedBody;
use super::spec::FetchSpec;
use super::storing::{HeadBody, adopt_stored_version, review_stale, store_head, would_displace};
use super::table::{Fill, FillGuard};
use crate::cache::{Head, PurgeSequence, StoredObject, Version};
use crate::config::SetCookie;
use crate::origin::OriginBody;
use crate::proxy::clock::now;
use crate::proxy::machine::{RequestForm, Reuse};
use crate::rules::{self, Assessment, Audience, Freshness, Timestamp, Vary};

/// What to fetch, and how.
pub struct FetchOrder {
    pub spec: Rc<FetchSpec>,
    /// What to revalidate.
    pub stale: Option<Rc<StoredObject>>,
    /// The last purge before the cache was looked in.
    pub purge_sequence: PurgeSequence,
    pub form: RequestForm,
    pub reuse: Reuse,
}

impl FetchOrder {
    pub(super) async fn run(self, guard: FillGuard, leader: oneshot::Sender<LeaderOnly>) {
        let (spec, fill) = (&*self.spec, &*guard.fill);
        let fetch = HeadFetch { order: &self, spec, fill, leader: Some(leader) };
        match ask(spec, self.form, self.stale.as_deref()).await {
            Ok((Asked::Confirmed(stale, headers), requested)) => {
                Box::pin(fetch.renew(stale, headers, requested)).await;
            }
            Ok((Asked::Response(response, form), requested)) => {
                fetch.receive(response, form, requested).await;
            }
            Err(error) => fill.channel.conclude(FillAnswer::Failed(error)),
        }
    }
}

/// A fill's task, from the origin's answer on.
struct HeadFetch<'a> {
    order: &'a FetchOrder,
    spec: &'a FetchSpec,
    fill: &'a Fill,
    leader: Option<oneshot::Sender<LeaderOnly>>,
}

impl HeadFetch<'_> {
    /// Stores the response, or only passes it to those who wait, or only to the leader.
    async fn receive(
        mut self,
        response: Response<OriginBody>,
        form: RequestForm,
        requested: Timestamp,
    ) {
        let (spec, fill, status) = (self.spec, self.fill, response.status());
        let assessment = spec.assess(status, response.headers(), requested);
        self.leave_hint(status, &assessment);
        // An answer to the client's own Range, unless it has a label, may be any part of the object.
        let has_own_range =
            form == RequestForm::Verbatim && spec.request.headers.contains_key(RANGE);
        let extent =
            BodyExtent::of(&response).filter(|extent| extent.is_labelled || !has_own_range);
        let mut freshness = assessment.freshness.ok().filter(|_| extent.is_some());
        if freshness.is_some()
            && !status.is_success()
            && Box::pin(would_displace(spec, status)).await
        {
            freshness = None;
        }
        if let (None, Some(stale)) = (freshness, &self.order.stale) {
            Box::pin(review_stale(spec, fill, stale, status, assessment.freshness.err())).await;
        }

        let may_have_waiters =
            fill.collapse_key.is_some() && assessment.audience != Audience::Requester;
        let Some(extent) = extent.filter(|_| freshness.is_some() || may_have_waiters) else {
            self.tell_leader(LeaderOnly::Response(Box::new(response), form));
            return fill.channel.conclude(FillAnswer::Personal(status, spec.credentials()));
        };
        let (parts, body) = response.into_parts();
        let mut head = self.new_head(status, parts.headers, &extent, freshness);
        let span = extent.start..extent.end.unwrap_or(u64::MAX);
        let is_stored = freshness.is_some();
        if is_stored && head.has_body && extent.is_fragment() && !head.is_inline() {
            Box::pin(adopt_stored_version(spec, fill, &mut head)).await;
            let object = fill.address.id;
            spec.context.fills.lock(object).hints.note_run(object, head.version, span.clone());
        }
        if is_stored && self.is_stored_before_body(&head).await {
            store_head(spec, fill, &head, HeadBody::Inline(&[])).await;
        }

        let delivery = if is_stored { Delivery::Stored } else { Delivery::Unstored };
        let answer = self.shared(head, delivery, assessment.audience);
        if answer.head.has_body {
            BodyFetch::new(spec, fill, &answer, span)
                .run(answer, RangedBody::new(body, &extent))
                .await;
        } else {
            fill.channel.conclude(FillAnswer::Shared(answer));
        }
    }

    async fn is_stored_before_body(&self, head: &Head) -> bool {
        if head.has_body {
            // It goes in before its blocks, so that whatever arrives of a large body is of use.
            head.length.is_some() && !head.is_inline()
        } else {
            // A GET may have stored the whole object since this HEAD was sent.
            self.order.stale.is_some() || Box::pin(self.spec.stored()).await.is_none()
        }
    }

    /// Only a personal success stops collapsing. An error is expected to pass.
    fn leave_hint(&self, status: StatusCode, assessment: &Assessment) {
        let (object, class) = (self.fill.address.id, self.spec.class());
        let hints = &mut self.spec.context.fills.lock(object).hints;
        match assessment.freshness {
            Ok(_) => hints.note_stored(object, class),
            Err(_) if status == StatusCode::NOT_MODIFIED => {}
            Err(reason) => {
                let stays = assessment.audience == Audience::Requester && status.as_u16() < 400;
                hints.note_unstored(object, class, reason, stays);
            }
        }
    }

    /// One new head renews every block, since the version stays.
    async fn renew(mut self, stale: &StoredObject, mut headers: HeaderMap, requested: Timestamp) {
        let (spec, fill, status) = (self.spec, self.fill, stale.head.status);
        let assessment = spec.assess(status, &headers, requested);
        self.leave_hint(status, &assessment);
        if assessment.freshness.is_ok() {
            self.hand_over_cookies(&mut headers);
        }
        let head = Head {
            selector: spec.selector(&Vary::of(&headers)).into(),
            headers,
            freshness: assessment.freshness.unwrap_or(stale.head.freshness),
            purge_sequence: self.order.purge_sequence,
            key: stale.head.key.clone(),
            ..*stale.head
        };
        let answer =
            self.shared(head, Delivery::Confirmed(stale.inline.clone()), assessment.audience);
        if let Err(reason) = assessment.freshness {
            review_stale(spec, fill, stale, status, Some(reason)).await;
            self.tell_leader(LeaderOnly::Confirmed(answer));
            fill.channel
                .conclude(FillAnswer::Personal(StatusCode::NOT_MODIFIED, spec.credentials()));
        } else {
            store_head(spec, fill, &answer.head, HeadBody::Of(stale)).await;
            fill.channel.conclude(FillAnswer::Shared(answer));
        }
    }

    /// `freshness` is absent if the response will not be stored.
    fn new_head(
        &mut self,
        status: StatusCode,
        mut headers: HeaderMap,
        extent: &BodyExtent,
        freshness: Option<Freshness>,
    ) -> Head {
        let status = if status == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { status };
        self.hand_over_cookies(&mut headers);
        headers.remove(CONTENT_LENGTH);
        if extent.is_labelled {
            headers.remove(CONTENT_RANGE);
        }
        if extent.is_fragment() {
            rules::strip_content_checksums(&mut headers);
        }
        if status == StatusCode::OK {
            headers.entry(ACCEPT_RANGES).or_insert(HeaderValue::from_static("bytes"));
        }
        if extent.length.is_none_or(|length| length > WORTH_FREEING) {
            // The values share the connection's read buffer, which a slow client would keep alive.
            for value in headers.values_mut() {
                *value =
                    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
            }
        }
        let selector = self.spec.selector(&Vary::of(&headers));
        Head {
            key: self.spec.key.clone(),
            blocks: self.fill.address.id.variant(&selector),
            selector: selector.into(),
            has_strong_validator: freshness.is_some()
                && status == StatusCode::OK
                && rules::strong_validator(&headers).is_some(),
            status,
            headers,
            length: extent.length,
            has_body: !self.spec.is_head(),
            freshness: freshness.unwrap_or_else(|| Freshness::none(now())),
            version: Version::fresh(),
            purge_sequence: self.order.purge_sequence,
        }
    }

    fn shared(&self, head: Head, delivery: Delivery, audience: Audience) -> SharedAnswer {
        let credentials = (audience == Audience::SameCredentials).then(|| self.spec.credentials());
        SharedAnswer { head: Arc::new(head), delivery, audience, credentials }
    }

    fn hand_over_cookies(&mut self, headers: &mut HeaderMap) {
        let is_shared = self.spec.route().set_cookie == SetCookie::Store;
        if !is_shared && let Entry::Occupied(cookies) = headers.entry(SET_COOKIE) {
            self.tell_leader(LeaderOnly::Cookies(cookies.remove_entry_mult().1.collect()));
        }
    }

    fn tell_leader(&mut self, message: LeaderOnly) {
        if let Some(leader) = self.leader.take() {
            leader.send(message).ok();
        }
    }
}
