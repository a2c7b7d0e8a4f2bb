//! Client connections: the PROXY protocol, half-closed sockets and stalled streams.
