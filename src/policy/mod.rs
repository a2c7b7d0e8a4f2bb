//! What stays and what goes. No I/O and no clock.
