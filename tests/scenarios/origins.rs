//! How origins are reached: queues, failover, hedges, redirects and Unix sockets.
