//! Tables in shared memory that say where each record is.
