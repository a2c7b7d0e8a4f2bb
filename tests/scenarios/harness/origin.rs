//! A scripted origin with a thread for each connection, and a log of what it was asked.

use std::collections::HashMap;
use std::io::{self, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use bytes::Bytes;

use super::Object;
use super::wire::{Headers, Remainder, read_head};

/// It listens until the last handle on it is dropped. A [`super::Proxy`] holds one.
#[derive(Clone)]
pub struct Origin(Arc<Listening>);

struct Listening {
    address: SocketAddr,
    site: Arc<Site>,
}

#[derive(Default)]
struct Site {
    resources: Mutex<HashMap<String, Resource>>,
    log: Mutex<Vec<Request>>,
    closed: AtomicBool,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and query.
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// How many requests for the same path came before it.
    pub number: usize,
    /// Whether its connection had carried another.
    pub reused: bool,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }
}

impl Origin {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, site) = (listener.local_addr().unwrap(), Arc::new(Site::default()));
        let origin = Self(Arc::new(Listening { address, site: site.clone() }));
        thread::spawn(move || {
            let streams = listener.incoming().flatten();
            for stream in streams.take_while(|_| !site.closed.load(Ordering::SeqCst)) {
                let site = site.clone();
                thread::spawn(move || site.converse(&stream));
            }
        });
        origin
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0.address)
    }

    /// Serves `object` at `path`, with any query. Other paths are not found.
    pub fn put(&self, path: &str, object: Object) -> Resource {
        let state = Mutex::new(State { object, script: None, log: Vec::new() });
        let resource = Resource(Arc::new((state, AtomicUsize::new(0))));
        self.0.site.resources.lock().unwrap().insert(path.to_owned(), resource.clone());
        resource
    }

    /// Every request so far, for any path.
    pub fn requests(&self) -> Vec<Request> {
        self.0.site.log.lock().unwrap().clone()
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.site.closed.store(true, Ordering::SeqCst);
        // The accepting thread looks at the flag when it wakes.
        drop(TcpStream::connect(self.address));
    }
}

impl Site {
    fn converse(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut input, mut reused) = (BufReader::new(stream), false);
        loop {
            let (words, headers) = read_head(&mut input)?;
            let mut body = Vec::new();
            if let Some(mut remainder) = Remainder::of(&headers) {
                remainder.read(&mut input, &mut body, usize::MAX)?;
            }
            let (method, target) = (words[0].clone(), words[1].clone());
            let path = target.split('?').next().unwrap();
            let resource = self.resources.lock().unwrap().get(path).cloned();
            let mut request = Request { method, target, headers, body, number: 0, reused };
            let object = resource.as_ref().map(|resource| resource.take_up(&mut request));
            self.log.lock().unwrap().push(request.clone());
            match resource.zip(object) {
                Some((resource, object)) => object.answer(&request, &mut stream, &resource.0.1)?,
                None => Object::status(404).answer(&request, &mut stream, &AtomicUsize::new(0))?,
            }
            reused = true;
        }
    }
}

/// One path at the origin.
#[derive(Clone)]
pub struct Resource(Arc<(Mutex<State>, AtomicUsize)>);

struct State {
    object: Object,
    script: Option<Script>,
    log: Vec<Request>,
}

type Script = Box<dyn FnMut(&Request, &mut Object) + Send>;

impl Resource {
    pub fn body(&self) -> Bytes {
        self.state().object.body.clone()
    }

    pub fn tag(&self) -> String {
        self.state().object.tag.clone().unwrap()
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state().log.clone()
    }

    /// Bytes of body sent in all responses.
    pub fn sent(&self) -> usize {
        self.0.1.load(Ordering::SeqCst)
    }

    /// Responses that have begun go on with the old object.
    pub fn change(&self, change: impl FnOnce(&mut Object)) {
        change(&mut self.state().object);
    }

    pub fn replace(&self, object: Object) {
        self.change(|old| *old = object);
    }

    /// From now on each request is answered with a copy of the object, as `script` leaves it.
    pub fn script(&self, script: impl FnMut(&Request, &mut Object) + Send + 'static) {
        self.state().script = Some(Box::new(script));
    }

    fn take_up(&self, request: &mut Request) -> Object {
        let mut state = self.state();
        request.number = state.log.len();
        state.log.push(request.clone());
        let mut object = state.object.clone();
        if let Some(script) = &mut state.script {
            script(request, &mut object);
        }
        object
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.0.lock().unwrap()
    }
}
