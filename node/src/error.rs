//! Why a node cannot start, or cannot go on.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot listen on {address}: {cause}; choose another with --{setting}")]
    Listen { address: SocketAddr, setting: &'static str, cause: io::Error },
    /// A file that cannot be opened, or holds something that cannot be loaded.
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: Box<dyn std::error::Error + Send + Sync> },
    /// Settings that do not fit each other, or the data.
    #[error("{0}")]
    Settings(String),
    #[error(transparent)]
    Tls(#[from] slotmesh_protocol::tls::Error),
    #[error("the operating system refused: {0}")]
    System(#[from] io::Error),
}

impl Error {
    pub(crate) fn file(
        path: impl Into<PathBuf>,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Error::File { path: path.into(), cause: cause.into() }
    }
}
