//! An S3 server on loopback that verifies signatures, for the checks in this folder.
//!
//! usage: s3_server FOLDER KEY_ID SECRET
//!
//! Each folder in FOLDER is a bucket. It prints its address, and then each request's method and
//! target before it answers.

use std::error::Error;
use std::path::PathBuf;

use http::{Method, Request, Uri};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use s3s::auth::SimpleAuth;
use s3s::service::S3ServiceBuilder;
use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [folder, key_id, secret] = &arguments[..] else {
        return Err("usage: s3_server FOLDER KEY_ID SECRET".into());
    };
    let files = s3s_fs::FileSystem::new(folder).map_err(|error| format!("{folder}: {error:?}"))?;
    let mut builder = S3ServiceBuilder::new(files);
    builder.set_auth(SimpleAuth::from_single(key_id.as_str(), secret.as_str()));
    let store = builder.build();

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    loop {
        let ((stream, _), store) = (listener.accept().await?, store.clone());
        stream.set_nodelay(true)?;
        let root = PathBuf::from(folder);
        let service = service_fn(move |mut request: Request<Incoming>| {
            println!("{} {}", request.method(), request.uri());
            // To S3 a folder is a missing object. s3s-fs answers 500 for it, which rclone retries.
            let name = request.uri().path().trim_start_matches('/');
            if request.method() == Method::HEAD && name.contains('/') && root.join(name).is_dir() {
                *request.uri_mut() = Uri::from_static("/no-such-bucket/key");
            }
            Service::call(&store, request)
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
