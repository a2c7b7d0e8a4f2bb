//! Devices, their space, their records and the two I/O engines.
