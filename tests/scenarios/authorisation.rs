//! Routes on which the origin judges each request.
