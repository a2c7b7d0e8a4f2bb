//! RFC 9110 and RFC 9111 as pure functions. Time is an argument.
