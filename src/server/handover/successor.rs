//! The successor's side of a hand-over.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::channel::{HandoverChannel, Message, unexpected_message};
use crate::admin::PurgeBarrier;
use crate::server::activity::DRAIN_GRACE;
use crate::server::sockets::ListenSocket;

/// A predecessor checkpoints before it releases, which takes a minute for a billion entries.
const TIMEOUT: Duration = Duration::from_secs(300);

/// A predecessor that has not quiesced by now is stopped or stuck, and serves nobody.
const QUIESCE_TIMEOUT: Duration = DRAIN_GRACE.saturating_mul(3);

pub async fn inherit(channel: &mut HandoverChannel) -> io::Result<Vec<ListenSocket>> {
    let Message::Listeners(addresses) = ask(channel, Message::TakeOver).await? else {
        return Err(unexpected_message());
    };
    let descriptors = channel.take_descriptors();
    if descriptors.len() != addresses.len() {
        return Err(io::Error::other("not all of its listeners arrived"));
    }
    let pairs = addresses.into_iter().zip(descriptors);
    pairs.map(|(address, descriptor)| ListenSocket::new(address, descriptor.into())).collect()
}

pub async fn request_release(channel: &mut HandoverChannel) -> io::Result<()> {
    match ask(channel, Message::Release).await? {
        Message::Released => Ok(()),
        _ => Err(unexpected_message()),
    }
}

async fn ask(channel: &mut HandoverChannel, question: Message) -> io::Result<Message> {
    channel.send(&question).await?;
    timeout(TIMEOUT, channel.receive()).await?
}

/// The predecessor knows nothing of our purges, so none may be acknowledged while it could still
/// answer a request from its own memory. Opens the barrier once it cannot.
pub async fn quiesce_on_demand(mut channel: HandoverChannel, barrier: PurgeBarrier) {
    tokio::select! {
        _closed = channel.receive() => {}
        () = barrier.requested() => {
            let _closed = timeout(QUIESCE_TIMEOUT, ask(&mut channel, Message::Quiesce)).await;
        }
    }
    barrier.open();
}
