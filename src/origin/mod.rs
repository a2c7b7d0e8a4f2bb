//! The client that talks to origins: pooling, retries, failover and signing.
