//! The time for which a virtual machine's host kept its CPUs waiting, which distorts any figure.

#[derive(Clone, Copy)]
pub struct CpuTimes {
    busy: f64,
    stolen: f64,
}

impl CpuTimes {
    pub fn now() -> Option<Self> {
        Self::parse(&std::fs::read_to_string("/proc/stat").ok()?)
    }

    fn parse(stat: &str) -> Option<Self> {
        let fields = stat.strip_prefix("cpu ")?.split_whitespace().take(8);
        let fields: Vec<f64> = fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
        let [user, nice, system, _idle, _iowait, irq, softirq, stolen] = fields.try_into().ok()?;
        Some(Self { busy: user + nice + system + irq + softirq, stolen })
    }

    /// As a percentage of the time that had work to run, unless that is too little to matter.
    pub fn stolen_until(self, end: Self) -> Option<f64> {
        let (busy, stolen) = (end.busy - self.busy, end.stolen - self.stolen);
        Some(100.0 * stolen / (busy + stolen)).filter(|&percent| percent >= 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_does_not_dilute_what_was_stolen() {
        let times = |fields| CpuTimes::parse(&format!("cpu  {fields} 0 0\ncpu0 1")).unwrap();
        let start = times("10 0 10 500 7 0 0 40");
        assert_eq!(start.stolen_until(times("30 1 15 9000 70 2 2 50")), Some(25.0));
        assert_eq!(start.stolen_until(times("5000 0 10 500 7 0 0 41")), None);
        assert_eq!(start.stolen_until(start), None);
    }
}
