//! What is stored for a URL, or why nothing is.

use http::header::SET_COOKIE;
use serde::{Deserialize, Serialize};

use super::clock::now;
use super::state::WorkerState;
use crate::cache::{BlockNumber, ObjectAddress, Source, StoredObject};
use crate::route::request_for;
use crate::rules::Vary;

/// The blocks that are looked for: 64 GiB. More would hold up the thread that serves /healthz.
const MOST_BLOCKS: usize = 1 << 18;

#[derive(Debug, Serialize, Deserialize)]
pub struct Inspection {
    pub url: String,
    pub route: String,
    pub key: String,
    pub stored: bool,
    /// Why it is not stored.
    pub reason: Option<String>,
    pub variants: Vec<Variant>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Variant {
    pub status: u16,
    pub length: Option<u64>,
    /// In seconds, as is `fresh_for`, which is negative once it is stale.
    pub age: u64,
    pub fresh_for: i64,
    pub vary: Vec<String>,
    /// The request headers that choose this variant, with their values as they are compared.
    #[serde(default)]
    pub selected_by: Vec<(String, String)>,
    pub headers: Vec<(String, String)>,
    pub blocks: u64,
    pub blocks_in_ram: u64,
    pub blocks_on_ssd: u64,
    /// The first and last offset of each stored run.
    pub stored_bytes: Vec<(u64, u64)>,
}

pub async fn inspect(worker: &WorkerState, url: &str) -> Result<Inspection, String> {
    let (current, mut key) = (worker.current(), Vec::new());
    let routed =
        request_for(url).and_then(|request| current.settings.router.route(&request, &mut key));
    let route = &current.settings.config.routes[routed.map_err(|refusal| refusal.reason)?.route];
    let address =
        ObjectAddress { partition: route.partition, id: worker.cache.hasher().object(&key) };

    let stored = worker.cache.variants(address).await;
    let reason = stored.is_empty().then(|| match worker.shared.fills.why_not_stored(address.id) {
        Some(reason) => format!("the last response could not be stored: {reason}"),
        None if route.read_only => "its route only reads the cache".into(),
        None => "it has not been requested, or has since been evicted or purged".into(),
    });
    let describe =
        |(object, source): &(_, _)| describe(worker, address, std::rc::Rc::as_ref(object), *source);
    Ok(Inspection {
        url: url.to_owned(),
        route: route.name.clone(),
        key: String::from_utf8_lossy(&key).replace(char::is_control, " "),
        stored: !stored.is_empty(),
        reason,
        variants: stored.iter().map(describe).collect(),
    })
}

fn describe(
    worker: &WorkerState,
    address: ObjectAddress,
    object: &StoredObject,
    head_source: Source,
) -> Variant {
    let (head, now) = (&object.head, now());
    let length = head.length.unwrap_or(0);
    let headers = head.headers.iter().map(|(name, value)| {
        let value = if name == SET_COOKIE { b"(hidden)" } else { value.as_bytes() };
        (name.to_string(), String::from_utf8_lossy(value).into_owned())
    });
    let mut variant = Variant {
        status: head.status.as_u16(),
        length: head.length,
        age: head.freshness.age(now),
        fresh_for: object.freshness(now).remaining(now),
        vary: Vary::of(&head.headers).names().iter().map(ToString::to_string).collect(),
        selected_by: Vary::describe(&head.selector),
        headers: headers.collect(),
        blocks: length.div_ceil(crate::cache::BLOCK_SIZE),
        blocks_in_ram: 0,
        blocks_on_ssd: 0,
        stored_bytes: Vec::new(),
    };
    for block in BlockNumber::covering(&(0..length)).take(MOST_BLOCKS).filter(|_| head.has_body) {
        let source = if head.is_inline() {
            Some(head_source)
        } else {
            worker.cache.locate(address.partition, head, block)
        };
        match source {
            None => continue,
            Some(Source::Ssd) => variant.blocks_on_ssd += 1,
            Some(_) => variant.blocks_in_ram += 1,
        }
        let (first, last) = (block.start(), block.end(length) - 1);
        match variant.stored_bytes.last_mut() {
            Some((_, end)) if *end + 1 == first => *end = last,
            _ => variant.stored_bytes.push((first, last)),
        }
    }
    variant
}
