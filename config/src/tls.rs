//! The `tls-*` settings, which have the same names and meanings in every role.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use slotmesh_protocol::tls::{ClientAuth, Options, Peers};

use crate::error::Error;
use crate::source::{Directive, Invocation};
use crate::{DashboardSettings, NodeSettings, ProxySettings, SentinelSettings, TlsAuthClients};

/// How many sessions a proxy or dashboard lets its clients resume.
const SESSION_CACHE_SIZE: usize = 20_480;

/// [`settings!`](crate::table::settings), with the rows that all the tables have at its end.
macro_rules! settings_with_tls {
    (
        tls_auth_clients = $auth_clients:literal;
        $(#[$meta:meta])* pub struct $name:ident { $($rows:tt)* } $($besides:tt)*
    ) => {
        $crate::table::settings! {
            $(#[$meta])*
            pub struct $name {
                $($rows)*
                /// The certificate, followed by any intermediate ones, in PEM.
                tls_cert_file: Option<std::path::PathBuf> = "", Optional(Text), protected_path;
                /// Its private key, in PEM and not encrypted.
                tls_key_file: Option<std::path::PathBuf> = "", Optional(Text), protected_path;
                /// The certificates of the authorities that peers' certificates must come from.
                tls_ca_cert_file: Option<std::path::PathBuf> = "", Optional(Text), protected_path;
                /// More of them, in a directory prepared with openssl rehash.
                tls_ca_cert_dir: Option<std::path::PathBuf> = "", Optional(Text), protected_path;
                /// Whether TLS clients must present a certificate: yes, no or optional.
                tls_auth_clients: $crate::TlsAuthClients = $auth_clients, Choice;
                /// The certificate to present when connecting, if not tls-cert-file.
                tls_client_cert_file: Option<std::path::PathBuf> = "", Optional(Text), protected_path;
                /// Its private key.
                tls_client_key_file: Option<std::path::PathBuf> = "", Optional(Text), protected_path;
                /// Whether a server's certificate must name the host that was dialled.
                tls_check_names: bool = "no", YesNo;
                /// TLSv1.2, TLSv1.3 or, if empty, both.
                tls_protocols: Vec<String> = "", List(Text);
                /// The ciphers of TLS 1.2, by OpenSSL's names.
                tls_ciphers: String = "", Text;
                /// Those of TLS 1.3.
                tls_ciphersuites: String = "", Text;
            }
            $($besides)*
        }
    };
}
pub(crate) use settings_with_tls;

/// The values of those rows. Relative paths start at `$dir`.
macro_rules! options {
    ($settings:expr, $dir:expr) => {{
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| Path::new($dir).join(path));
        Options {
            serves: false,
            connects: false,
            cert_file: path(&$settings.tls_cert_file),
            key_file: path(&$settings.tls_key_file),
            client_cert_file: path(&$settings.tls_client_cert_file),
            client_key_file: path(&$settings.tls_client_key_file),
            ca_cert_file: path(&$settings.tls_ca_cert_file),
            ca_cert_dir: path(&$settings.tls_ca_cert_dir),
            client_auth: match $settings.tls_auth_clients {
                TlsAuthClients::No => ClientAuth::No,
                TlsAuthClients::Optional => ClientAuth::Optional,
                TlsAuthClients::Yes => ClientAuth::Required,
            },
            checks_names: $settings.tls_check_names,
            protocols: $settings.tls_protocols.join(" "),
            ciphers: $settings.tls_ciphers.clone(),
            ciphersuites: $settings.tls_ciphersuites.clone(),
            prefers_server_ciphers: false,
            session_cache_size: SESSION_CACHE_SIZE,
        }
    }};
}

/// Refuses a demand for client certificates where no client is asked for one.
pub(crate) fn check_client_auth(
    options: &Options,
    invocation: &Invocation,
    needed: &str,
) -> Result<(), Error> {
    let is_it = |given: &&Directive| given.name.eq_ignore_ascii_case("tls-auth-clients");
    match invocation.directives.iter().rfind(is_it) {
        Some(given) if !options.serves && options.client_auth == ClientAuth::Required => {
            let problem = format!("guards nothing without '{needed}'");
            Err(Error::at_key(&given.origin, &given.name, problem))
        }
        _ => Ok(()),
    }
}

impl NodeSettings {
    pub fn tls(&self) -> Options {
        Options {
            serves: self.tls_port != 0 || (self.tls_cluster && self.cluster_enabled),
            connects: self.tls_replication || self.tls_cluster,
            prefers_server_ciphers: self.tls_prefer_server_ciphers,
            session_cache_size: usize::from(self.tls_session_caching) * self.tls_session_cache_size,
            ..options!(self, &self.dir)
        }
    }

    pub fn tls_peers(&self) -> Peers {
        match self.tls_cluster && self.cluster_enabled {
            true => Peers::Members,
            false if self.tls_replication => Peers::Alike,
            false => Peers::Others,
        }
    }
}

impl SentinelSettings {
    pub fn tls_peers(&self) -> Peers {
        Peers::Alike
    }

    pub fn tls(&self) -> Options {
        Options {
            serves: self.tls_port != 0,
            connects: self.tls_replication,
            prefers_server_ciphers: self.tls_prefer_server_ciphers,
            session_cache_size: usize::from(self.tls_session_caching) * self.tls_session_cache_size,
            ..options!(self, &self.dir)
        }
    }

    /// The port that other sentinels are told, and so the one of the kind that they connect to.
    pub fn own_port(&self) -> u16 {
        let prefers_tls = self.tls_replication || self.port == 0;
        if prefers_tls && self.tls_port != 0 { self.tls_port } else { self.port }
    }
}

impl ProxySettings {
    pub fn tls(&self) -> Options {
        let (serves, connects) = (self.tls_listen.is_some(), self.tls_backend);
        Options { serves, connects, ..options!(self, "") }
    }

    /// The TCP address that the proxy is known by, if it has one.
    pub fn address(&self) -> Option<SocketAddr> {
        self.listen.or(self.tls_listen)
    }
}

impl DashboardSettings {
    pub fn tls(&self) -> Options {
        Options { serves: self.https, connects: self.tls_backend, ..options!(self, "") }
    }
}
