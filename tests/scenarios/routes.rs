//! What a route matches, and what it does to requests and responses.
