//! What can be known about the places that a role is to listen on, without taking them.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

/// Whether a file could be made at `path`, as far as its directory goes.
pub fn check_directory_of(path: &Path) -> io::Result<()> {
    std::path::absolute(path)?.with_file_name(".").metadata().map(drop)
}

/// Whether a Unix socket could be made at `path`. One that is there would be replaced.
pub fn check_socket_path(path: &Path) -> io::Result<()> {
    socket2::SockAddr::unix(path)?;
    check_directory_of(path)?;
    match path.symlink_metadata() {
        Ok(file) if !file.file_type().is_socket() => {
            Err(io::Error::new(io::ErrorKind::AlreadyExists, "it exists, and is no socket"))
        }
        _ => Ok(()),
    }
}

/// Two addresses that cannot both be bound.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("'{}' and '{}' would both listen on {address}", settings[0], settings[1])]
pub struct Clash {
    settings: [&'static str; 2],
    address: SocketAddr,
}

/// Takes each address with the name of its setting. Those with port 0 never clash.
pub fn check_apart(
    places: impl IntoIterator<Item = (&'static str, SocketAddr)>,
) -> Result<(), Clash> {
    let mut taken: Vec<(&str, SocketAddr)> = Vec::new();
    for (setting, address) in places.into_iter().filter(|(_, address)| address.port() != 0) {
        let overlaps = |(_, other): &&(_, SocketAddr)| {
            let has_wildcard = other.ip().is_unspecified() || address.ip().is_unspecified();
            other.port() == address.port()
                && other.is_ipv4() == address.is_ipv4()
                && (has_wildcard || other.ip() == address.ip())
        };
        if let Some((first, _)) = taken.iter().find(overlaps) {
            return Err(Clash { settings: [first, setting], address });
        }
        taken.push((setting, address));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_clash_on_one_port_of_one_interface() {
        let clash = |a: &str, b: &str| {
            check_apart([("a", a.parse().unwrap()), ("b", b.parse().unwrap())]).is_err()
        };
        assert!(clash("10.0.0.1:7", "10.0.0.1:7") && clash("0.0.0.0:7", "10.0.0.1:7"));
        assert!(!clash("10.0.0.1:7", "10.0.0.2:7") && !clash("10.0.0.1:7", "10.0.0.1:8"));
        assert!(!clash("0.0.0.0:7", "[::]:7") && !clash("10.0.0.1:0", "10.0.0.1:0"));
    }
}
