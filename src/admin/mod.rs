//! The admin port: metrics, health, purge, inspect and the status page.
