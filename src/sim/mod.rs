//! Trace replay through the proxy's own policies and the well-known ones.
