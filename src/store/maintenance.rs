//! The store's background work: verifying the index, probing failed devices, and checkpoints.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::checkpoint::Occasion;
use super::space::DeviceSet;
use super::state::Store;

/// How soon a device is missed that has failed outside a record's transfer.
const TICK: Duration = Duration::from_secs(1);

struct MaintenanceSchedule {
    interval: Duration,
    last_checkpoint: Instant,
    /// The devices that worked at the last tick.
    devices: Option<DeviceSet>,
}

impl Store {
    pub(super) fn start_maintenance(self: &Arc<Self>, interval: Duration) -> io::Result<()> {
        let store = Arc::downgrade(self);
        let mut schedule =
            MaintenanceSchedule { interval, last_checkpoint: Instant::now(), devices: None };
        let tick = move || store.upgrade().map(|store| store.maintain(&mut schedule)).is_some();
        self.maintenance.start("tenure-store", TICK.min(interval), tick)
    }

    fn maintain(&self, schedule: &mut MaintenanceSchedule) {
        let (space, swept) = (self.space(), self.swept());
        space.array.probe_failed_devices();
        space.count_devices();
        // This includes the start. A device that joins may have no checkpoint worth relying on.
        let has_new_devices = schedule.devices.replace(space.working()) != Some(space.working());

        // Truncating the journal voids older checkpoints. While a device is away that would cost
        // its content, so it waits until the journal needs the room.
        let is_due = schedule.last_checkpoint.elapsed() >= schedule.interval;
        let rows = self.purges().read();
        let truncates = rows.needs_checkpoint()
            || rows.needs_sweep() && rows.is_behind(swept)
            || is_due && space.array.is_complete() && rows.would_truncate(swept);
        drop(rows);

        // An idle cache writes nothing.
        if has_new_devices || truncates || is_due && self.context.has_changed() {
            if let Some(truncation) = self.checkpoint(Occasion::Routine).filter(|_| truncates) {
                space.array.journal().truncate(truncation);
            }
            schedule.last_checkpoint = Instant::now();
        }
    }
}
