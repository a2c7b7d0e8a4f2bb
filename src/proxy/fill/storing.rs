//! What a fill does to the stored head of its object.

use bytes::Bytes;
use http::StatusCode;

use super::spec::FetchSpec;
use super::table::Fill;
use crate::cache::{Head, PurgeStatus, StoredObject};
use crate::config::Authorize;
use crate::rules::{self, Unstorable};

/// The body that goes with a head.
pub enum HeadBody<'a> {
    /// These pieces, or none if the body is in blocks.
    Inline(&'a [Bytes]),
    /// That of a stored object, which is not written again.
    Of(&'a StoredObject),
}

/// Stores a fill's head, unless the object was purged or fetched again since the fill began.
pub async fn store_head(spec: &FetchSpec, fill: &Fill, head: &Head, body: HeadBody<'_>) {
    let cache = spec.cache();
    if spec.access.is_counted() {
        cache.wait_for_room().await;
        let slot = cache.slot_for(fill.address, head).await;
        let (object, access) = (fill.address.id, spec.access);
        // An answer to HEAD serves no GET, so it must not keep a body out.
        spec.context.fills.store_if_newest(fill, slot, head.has_body, || match body {
            HeadBody::Inline(pieces) => cache.insert_head(slot, object, head, pieces, access),
            HeadBody::Of(stale) => cache.renew_head(slot, object, head, stale, access),
        });
    }
}

/// Whether an answer tells what the object is now. Other answers are about the origin's state or
/// the client's request, and prove nothing against a stored version.
pub fn describes_object(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200..=303 | 305..=399 | 404 | 410)
}

/// Whether storing an answer with this status would put an error in place of a good response.
pub async fn would_displace(spec: &FetchSpec, status: StatusCode) -> bool {
    !describes_object(status)
        && spec.stored().await.is_some_and(|stored| describes_object(stored.head.status))
}

/// Gives a fragment the version of the stored head, if its validator shows that they are one. The
/// stored blocks then stay, and the new ones join them.
pub async fn adopt_stored_version(spec: &FetchSpec, fill: &Fill, head: &mut Head) {
    let Some(stored) = spec.stored().await else { return };
    let (stored, purge) = (&stored.head, spec.cache().purge_status(fill.address.id, head));
    if stored.has_body
        && stored.has_strong_validator
        && (stored.length, &stored.selector) == (head.length, &head.selector)
        && rules::same_version(&stored.headers, &head.headers)
        // Bytes from before a purge must not join a version from after it.
        && purge == PurgeStatus::Unaffected
        && !fill.is_revoked()
    {
        head.version = stored.version;
    }
}

/// Acts on an answer that was not stored in place of `stale`.
pub async fn review_stale(
    spec: &FetchSpec,
    fill: &Fill,
    stale: &StoredObject,
    status: StatusCode,
    reason: Option<Unstorable>,
) {
    let class = spec.class();
    // An answer to one client's credentials says nothing about what the others may have.
    if class.has_authorization || spec.route().authorize == Authorize::Origin {
        return;
    }
    let is_refusal = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
    if is_refusal || class.has_cookie && describes_object(status) && reason.is_some_and(is_personal)
    {
        forbid_stale_uses(spec, fill, stale).await;
    } else if describes_object(status) {
        spec.cache().forget(stale);
    }
}

/// Whether the reason is that the response is meant for one client.
pub fn is_personal(reason: Unstorable) -> bool {
    use Unstorable::{Authorized, NoStore, Private, SetsCookie};
    matches!(reason, Private | NoStore | Authorized | SetsCookie)
}

/// The object may have been closed to everyone, or only to this client. So its blocks stay, but
/// nobody gets them before the origin has confirmed them again.
async fn forbid_stale_uses(spec: &FetchSpec, fill: &Fill, stale: &StoredObject) {
    let freshness = stale.head.freshness.without_stale_uses();
    if freshness != stale.head.freshness
        && spec.stored().await.is_some_and(|stored| {
            (stored.head.version, stored.head.freshness)
                == (stale.head.version, stale.head.freshness)
        })
    {
        let head = Head { freshness, ..Head::clone(&stale.head) };
        store_head(spec, fill, &head, HeadBody::Of(stale)).await;
    }
}
