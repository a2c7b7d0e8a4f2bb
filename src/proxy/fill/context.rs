//! What one worker's fetches use, under one generation of the settings.

use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::{Response, StatusCode};

use super::table::FillTable;
use crate::cache::{CacheWorker, ObjectAddress};
use crate::origin::{Client, OriginBody};
use crate::proxy::clock::now;
use crate::proxy::error::RequestError;
use crate::proxy::settings::{Backoff, Settings};
use crate::rules;

pub struct FillContext {
    pub cache: Rc<CacheWorker>,
    pub fills: Arc<FillTable>,
    pub settings: Arc<Settings>,
    /// This worker's connections to the origins.
    pub client: Client,
}

impl FillContext {
    /// Sends a request without a body to a route's origin.
    pub async fn fetch(
        &self,
        route: usize,
        request: &Parts,
    ) -> Result<Response<OriginBody>, RequestError> {
        let origin = self.settings.config.routes[route].origin;
        let mut response = self.client.fetch(origin, request).await?;
        self.received(route, &mut response);
        Ok(response)
    }

    /// What RFC 9110 has a proxy do to any response, which is to drop the last hop's headers and to
    /// date it. Then it adds what the route says that the origin leaves out.
    pub fn received(&self, route: usize, response: &mut Response<OriginBody>) {
        rules::strip_hop_by_hop(response.headers_mut());
        rules::add_date(response.headers_mut(), now());
        // What is added to a 304 would replace the stored fields instead of joining them.
        if response.status() != StatusCode::NOT_MODIFIED {
            self.settings.router.received(route, response.headers_mut());
        }
    }

    /// Whether a `Retry-After` is running, for this object or for its whole origin.
    pub fn is_backing_off(&self, route: usize, address: ObjectAddress) -> bool {
        let now = now();
        self.backoff(route).is_running(now)
            || self.fills.lock(address.id).hints.is_backing_off(address.id, now)
    }

    pub(super) fn backoff(&self, route: usize) -> &Backoff {
        &self.settings.backoffs[self.settings.config.routes[route].origin]
    }
}
