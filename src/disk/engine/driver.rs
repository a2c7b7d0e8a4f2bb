//! One worker's transfers in flight: who waits for each, for how long, and what it says of its device.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{io, mem};

use tokio::time::Sleep;

use super::factory::{EngineFactory, IoBackend};
use super::transfer::{FinishedTransfer, Transfer};
use crate::buffer::Buffer;
use crate::disk::address::DeviceNumber;
use crate::disk::device::CacheDevice;
use crate::disk::health::IoDirection;
use crate::disk::throttle::LatencySample;
use crate::disk::timeout::{IoTimeouts, timed_out};

/// A read is overdue after this many ticks. Age is counted in ticks and not read from the clock, so
/// that a process that was stopped for a while does not blame its disks.
const TICKS_PER_READ: u32 = 8;
/// How often a worker tells a device's write throttle about its reads.
const SAMPLE_PERIOD: Duration = Duration::from_millis(10);
/// When the kernel is short of memory and takes no submissions, it is asked again after this long.
const SUBMIT_RETRY: Duration = Duration::from_millis(2);

pub enum TransferOutcome {
    Read(Buffer),
    Written,
    Failed(io::Error),
    Overdue,
}

/// Free once the engine has finished the transfer and its waiter has gone, in either order.
struct TransferSlot {
    active: Option<InFlight>,
    waiter: TransferWaiter,
}

struct InFlight {
    device: DeviceNumber,
    direction: IoDirection,
    bytes: u64,
    started: Instant,
    among_writes: bool,
    ticks: u32,
}

impl InFlight {
    fn is_overdue_read(&self) -> bool {
        self.direction == IoDirection::Read && self.ticks > TICKS_PER_READ
    }

    /// Undoes what the transfer did to its device's state.
    fn end(&self, device: &CacheDevice) {
        if self.direction == IoDirection::Write {
            device.write_ended(self.bytes);
        } else if self.is_overdue_read() {
            device.health.overdue_read_ended();
        }
    }
}

enum TransferWaiter {
    Waiting(Option<Waker>),
    Answered(Option<TransferOutcome>),
    Gone,
}

impl TransferWaiter {
    fn answer(&mut self, outcome: TransferOutcome) {
        if let Self::Waiting(waker) = self {
            if let Some(waker) = waker.take() {
                waker.wake();
            }
            *self = Self::Answered(Some(outcome));
        }
    }
}

pub struct IoDriver {
    backend: IoBackend,
    factory: Arc<EngineFactory>,
    slots: Vec<TransferSlot>,
    free_slots: Vec<usize>,
    in_flight: usize,
    finished: Vec<FinishedTransfer>,
    /// By device, with the time at which each was begun.
    samples: Vec<(LatencySample, Instant)>,
    tick: Duration,
    /// Runs only while transfers are in flight, so an idle worker sleeps.
    timer: Option<Pin<Box<Sleep>>>,
    retry: Option<Pin<Box<Sleep>>>,
    /// Taken when the task is woken, so that a batch of transfers wakes it once.
    waker: Option<Waker>,
    closed: bool,
}

impl IoDriver {
    pub fn new(factory: Arc<EngineFactory>) -> Self {
        let timeouts = factory.devices.first().map_or_else(IoTimeouts::default, |d| d.timeouts);
        Self {
            backend: factory.backend(),
            slots: Vec::new(),
            free_slots: Vec::new(),
            in_flight: 0,
            finished: Vec::new(),
            samples: vec![(LatencySample::default(), Instant::now()); factory.devices.len()],
            tick: timeouts.read / TICKS_PER_READ,
            timer: None,
            retry: None,
            waker: None,
            closed: false,
            factory,
        }
    }

    /// Returns the transfer's slot, which the caller must [`Self::forget`].
    pub fn start(&mut self, number: DeviceNumber, transfer: Transfer) -> usize {
        let device = &self.factory.devices[number.index()];
        let (bytes, started) = (transfer.bytes(), Instant::now());
        let direction = match transfer {
            Transfer::Read { .. } => IoDirection::Read,
            Transfer::Write(_) => {
                device.write_began(bytes, started);
                IoDirection::Write
            }
        };
        let among_writes = device.is_being_written();
        let active = InFlight { device: number, direction, bytes, started, among_writes, ticks: 0 };
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(TransferSlot { active: None, waiter: TransferWaiter::Gone });
            self.slots.len() - 1
        });
        self.slots[slot] =
            TransferSlot { active: Some(active), waiter: TransferWaiter::Waiting(None) };
        self.in_flight += 1;
        match &mut self.backend {
            IoBackend::Ring(ring) => ring.start(slot, number, transfer),
            IoBackend::Threads(completions) => {
                self.factory.threads[number.index()].start(slot, transfer, completions.clone());
            }
        }
        self.wake();
        slot
    }

    pub fn poll_outcome(&mut self, slot: usize, cx: &Context<'_>) -> Poll<TransferOutcome> {
        match &mut self.slots[slot].waiter {
            TransferWaiter::Answered(outcome) => outcome.take().map_or(Poll::Pending, Poll::Ready),
            waiter => {
                *waiter = TransferWaiter::Waiting(Some(cx.waker().clone()));
                Poll::Pending
            }
        }
    }

    pub fn forget(&mut self, slot: usize) {
        self.slots[slot].waiter = TransferWaiter::Gone;
        if self.slots[slot].active.is_none() {
            self.free_slots.push(slot);
        }
    }

    /// Lets the task end once its transfers have.
    pub fn close(&mut self) {
        self.closed = true;
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// The body of the driver's task.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.collect(cx);
        if self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_ready()) {
            self.timer = None;
            self.age();
        }
        if self.in_flight > 0 && self.timer.is_none() {
            self.timer = Some(alarm(self.tick, cx));
        }
        self.waker = Some(cx.waker().clone());
        if self.closed && !self.expects_anything() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// A transfer on a failed device may never finish, so only its waiter's answer is owed.
    fn expects_anything(&self) -> bool {
        self.slots.iter().any(|TransferSlot { active, waiter }| {
            let is_up = |active: &InFlight| self.factory.devices[active.device.index()].is_up();
            active.as_ref().is_some_and(is_up) || matches!(waiter, TransferWaiter::Waiting(_))
        })
    }

    fn collect(&mut self, cx: &mut Context<'_>) {
        let mut finished = mem::take(&mut self.finished);
        match &mut self.backend {
            IoBackend::Threads(completions) => completions.poll(cx, &mut finished),
            IoBackend::Ring(ring) => {
                self.retry = ring.poll(cx, &mut finished).err().map(|_| alarm(SUBMIT_RETRY, cx));
            }
        }
        if !finished.is_empty() {
            let now = Instant::now();
            finished.drain(..).for_each(|one| self.finish(one, now));
        }
        self.finished = finished;
    }

    fn finish(
        &mut self,
        FinishedTransfer { slot: position, transfer, result }: FinishedTransfer,
        now: Instant,
    ) {
        let slot = &mut self.slots[position];
        let Some(active) = slot.active.take() else { return };
        let device = &self.factory.devices[active.device.index()];
        device.account(active.direction, active.bytes, &result);
        if active.direction == IoDirection::Read {
            let latency = now.saturating_duration_since(active.started);
            device.health.read_latency.observe(latency);
            let (sample, begun) = &mut self.samples[active.device.index()];
            match active.among_writes || device.is_being_written() {
                true => sample.among_writes.add(latency),
                false => sample.alone.add(latency),
            }
            if now.saturating_duration_since(*begun) >= SAMPLE_PERIOD {
                device.observe(mem::take(sample), now);
                *begun = now;
            }
        }
        active.end(device);
        self.in_flight -= 1;
        slot.waiter.answer(match (result, transfer) {
            (Ok(()), Transfer::Read { buffer, .. }) => TransferOutcome::Read(buffer),
            (Ok(()), Transfer::Write(_)) => TransferOutcome::Written,
            (Err(cause), _) => TransferOutcome::Failed(cause),
        });
        if matches!(slot.waiter, TransferWaiter::Gone) {
            self.free_slots.push(position);
        }
    }

    /// One tick has passed. A hung transfer keeps its slot and its memory; only its waiter is let go.
    fn age(&mut self) {
        for TransferSlot { active, waiter } in &mut self.slots {
            let Some(active) = active else { continue };
            let device = &self.factory.devices[active.device.index()];
            let was_overdue = active.is_overdue_read();
            active.ticks = active.ticks.saturating_add(1);
            if active.is_overdue_read() && !was_overdue {
                device.health.read_is_overdue();
            }
            if device.is_up() && self.tick * active.ticks > device.timeouts.device {
                device.health.fail(&timed_out(device.timeouts.device));
            }
            if active.is_overdue_read() || !device.is_up() {
                waiter.answer(TransferOutcome::Overdue);
            }
        }
    }
}

impl Drop for IoDriver {
    /// Other workers go on using the devices, and must not wait for transfers that nobody collects.
    fn drop(&mut self) {
        for active in self.slots.iter().filter_map(|slot| slot.active.as_ref()) {
            active.end(&self.factory.devices[active.device.index()]);
        }
    }
}

/// A timer that will wake `cx`.
fn alarm(after: Duration, cx: &mut Context<'_>) -> Pin<Box<Sleep>> {
    let mut timer = Box::pin(tokio::time::sleep(after));
    if timer.as_mut().poll(cx).is_ready() {
        cx.waker().wake_by_ref();
    }
    timer
}
