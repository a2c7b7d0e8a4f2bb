//! Object stores and their clients: signatures, writes and listings.
