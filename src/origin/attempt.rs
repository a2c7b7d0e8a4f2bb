//! One attempt at a request, on one server.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body;
use tokio::time::Instant;

use super::body::OriginBody;
use super::connection::OriginConnection;
use super::error::OriginError;
use super::pool::{ConnectionPool, IDLE_LIFETIME};
use super::upload::Upload;

/// A request that cannot be repeated takes only a connection that no server would yet be closing.
const SURELY_OPEN: Duration = Duration::from_millis(900);
/// hyper parses the response into the request's map, so room for a usual one saves growing it.
const USUAL_HEADERS: usize = 12;

pub type OriginResult = Result<Response<OriginBody>, OriginError>;

/// Signs a request once its server is known.
pub type SignHook<'a> = &'a dyn Fn(&mut Request<Upload>) -> Result<(), OriginError>;

/// A request to an origin, which all attempts at it share.
pub struct OutgoingRequest<'a> {
    pub head: &'a Parts,
    /// Taken by the first attempt that gets a connection.
    upload: Cell<Option<Upload>>,
    /// Whether it may be sent again after it may have reached a server.
    pub is_repeatable: bool,
}

impl<'a> OutgoingRequest<'a> {
    pub fn new(head: &'a Parts, upload: Option<Upload>) -> Self {
        let is_repeatable = upload.is_none() && head.method.is_safe();
        Self { head, upload: Cell::new(upload), is_repeatable }
    }

    fn build(&self, host: &HeaderValue) -> Request<Upload> {
        let Parts { method, uri, headers: given, .. } = self.head;
        let upload = self.upload.take().unwrap_or(Upload::NONE);
        let mut headers = HeaderMap::with_capacity(USUAL_HEADERS);
        headers.insert(HOST, given.get(HOST).unwrap_or(host).clone());
        for (name, value) in given {
            if ![HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name) {
                headers.append(name, value.clone());
            }
        }
        // The framing comes from the body itself, so that no header can contradict it.
        let takes_body = [Method::POST, Method::PUT, Method::PATCH].contains(method);
        match upload.size_hint().exact() {
            Some(0) if !takes_body => None,
            Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
            None => headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        let mut request = Request::new(upload);
        *request.method_mut() = method.clone();
        *request.uri_mut() = uri.clone();
        *request.headers_mut() = headers;
        request
    }
}

/// Whether the server gave no answer, or one that another server might better.
pub fn is_server_failure(result: &OriginResult) -> bool {
    match result {
        Ok(response) => matches!(response.status().as_u16(), 502..=504),
        Err(error) => !error.is_client_fault(),
    }
}

/// Sends the request to the pool's server, and records the outcome in that server's health.
pub async fn attempt(
    pool: &Rc<ConnectionPool>,
    request: &OutgoingRequest<'_>,
    sign: Option<SignHook<'_>>,
) -> OriginResult {
    let server = &*pool.server;
    let mut idle = pool.take(if request.is_repeatable { IDLE_LIFETIME } else { SURELY_OPEN });
    let result = loop {
        let may_reconnect = request.is_repeatable && idle.is_some();
        let connection = match idle.take() {
            Some(connection) => connection,
            // Boxed, so that connecting does not enlarge the task of every miss.
            None => Box::pin(pool.connect()).await?,
        };
        let result = exchange(pool, connection, request, sign).await;
        // Some servers announce the closing of an idle connection with a 408.
        let was_closed = result.as_ref().map_or_else(
            |error| *error == OriginError::Closed,
            |response| response.status() == StatusCode::REQUEST_TIMEOUT,
        );
        if !(may_reconnect && was_closed) {
            break result;
        }
        server.metrics.retries.inc();
    };
    match (&result, is_server_failure(&result)) {
        (Ok(_), false) => server.health.record_success(),
        (Ok(response), true) => server.record_strike(response.status()),
        (Err(error), true) => server.record_failure(error, &server.url),
        (Err(_), false) => {}
    }
    result
}

async fn exchange(
    pool: &Rc<ConnectionPool>,
    mut connection: OriginConnection,
    request: &OutgoingRequest<'_>,
    sign: Option<SignHook<'_>>,
) -> OriginResult {
    let (server, started) = (&*pool.server, Instant::now());
    let exchange = {
        let mut request = request.build(&server.host);
        if let Some(sign) = sign {
            sign(&mut request)?;
        }
        connection.exchange(request, server.read_timeout)
    };
    server.metrics.requests.inc();
    let response = exchange.await?;
    server.metrics.latency.observe(started.elapsed());
    Ok(response.map(|incoming| OriginBody::new(incoming, connection, pool.clone())))
}
