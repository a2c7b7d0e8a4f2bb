//! The successor's side of a hand-over.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::link::{Link, Message, out_of_turn};
use crate::admin::Gate;
use crate::server::activity::RETIREMENT_GRACE;
use crate::server::sockets::Socket;

/// A predecessor checkpoints before it releases, which takes a minute for a billion entries.
const PATIENCE: Duration = Duration::from_secs(300);

/// A predecessor that has not fallen silent by now is stopped or stuck, and serves nobody.
const HUSH_PATIENCE: Duration = RETIREMENT_GRACE.saturating_mul(3);

pub async fn inherit(link: &mut Link) -> io::Result<Vec<Socket>> {
    let Message::Listeners(addresses) = ask(link, Message::TakeOver).await? else {
        return Err(out_of_turn());
    };
    let descriptors = link.take_descriptors();
    if descriptors.len() != addresses.len() {
        return Err(io::Error::other("not all of its listeners arrived"));
    }
    let pairs = addresses.into_iter().zip(descriptors);
    pairs.map(|(address, descriptor)| Socket::new(address, descriptor.into())).collect()
}

pub async fn request_release(link: &mut Link) -> io::Result<()> {
    match ask(link, Message::Release).await? {
        Message::Released => Ok(()),
        _ => Err(out_of_turn()),
    }
}

async fn ask(link: &mut Link, question: Message) -> io::Result<Message> {
    link.send(&question).await?;
    timeout(PATIENCE, link.receive()).await?
}

/// The predecessor knows nothing of our purges, so none may be acknowledged while it could still
/// answer a request from its own memory. Opens the gate once it cannot.
pub async fn hush_on_demand(mut link: Link, gate: Gate) {
    tokio::select! {
        _hung_up = link.receive() => {}
        () = gate.approached() => {
            let _hung_up = timeout(HUSH_PATIENCE, ask(&mut link, Message::Hush)).await;
        }
    }
    gate.open();
}
