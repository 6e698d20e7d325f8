//! Why a link could not be opened, or has ended.

#[derive(Debug, thiserror::Error)]
pub(crate) enum LinkError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Http(#[from] hyper::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error("the announced address is not a usable URL")]
    Address,
    #[error("the address answered with status {0}, so it does not lead to that broker")]
    Refused(u16),
    #[error("the other end did not prove that it can read the database")]
    Unproven,
    #[error("a frame is malformed")]
    Malformed,
    #[error("the connection was closed")]
    Closed,
    #[error("the other end is silent")]
    Silent,
    #[error("this broker was stalled")]
    Stalled,
}
