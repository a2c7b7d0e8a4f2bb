//! Running a connection until its [`Activity`] says that it must close.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

use super::activity::{Activity, CloseMode};

/// What becomes of the socket afterwards.
pub enum SocketClose {
    Close,
    /// The client may still be sending, and a close would then become a reset that destroys the
    /// response on its way.
    Linger,
    Reset,
}

/// Runs a step that comes before a request, unless the connection must close.
pub async fn unless_closed<T>(activity: &Activity, step: impl Future<Output = T>) -> Option<T> {
    let mut step = pin!(step);
    poll_fn(|context| match step.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if activity.close_mode(context.waker()).is_some() => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    })
    .await
}

/// Runs a connection to its end, or until it must close at once. A request that has already arrived
/// is read before the connection is asked to `close`.
pub async fn run_until_closed<C: Future>(
    activity: &Activity,
    mut connection: Pin<&mut C>,
    close: impl FnOnce(Pin<&mut C>),
) -> Result<C::Output, CloseMode> {
    let mut close = Some(close);
    poll_fn(|context| {
        loop {
            if let Poll::Ready(output) = connection.as_mut().poll(context) {
                return Poll::Ready(Ok(output));
            }
            match activity.close_mode(context.waker()) {
                None => return Poll::Pending,
                Some(CloseMode::Graceful) => match close.take() {
                    Some(close) => close(connection.as_mut()),
                    None => return Poll::Pending,
                },
                Some(close_mode) => return Poll::Ready(Err(close_mode)),
            }
        }
    })
    .await
}
