//! Turns what was read from the files into rustls's configurations.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::{ClientConfig, ServerConfig};

use super::files::Files;
use super::trust::Trust;
use super::{ClientAuth, Error, Options};

const MAX_CACHED_SESSIONS: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Loaded {
    pub(super) server: Option<Arc<ServerConfig>>,
    /// Requires a certificate, whatever `tls-auth-clients` says.
    pub(super) member_server: Option<Arc<ServerConfig>>,
    pub(super) client: Option<Arc<ClientConfig>>,
    /// What each certificate is used as, and the Unix time at which it expires.
    pub(super) expiries: Vec<(&'static str, u64)>,
}

impl Loaded {
    pub(super) fn new(options: &Options, files: &Files) -> Result<Loaded, Error> {
        let unusable = |cause| Error::new("tls-protocols", cause);
        let mut loaded = Loaded::default();
        let trust = options.checks_peers().then(|| Trust::new(files.authorities.clone(), options));

        if let Some(own) = files.server(options) {
            let builder = ServerConfig::builder_with_provider(files.provider.clone());
            let builder = builder.with_protocol_versions(&files.versions).map_err(unusable)?;
            let server = |trust: Option<Trust>, cache_size| {
                let builder = match trust {
                    Some(trust) => builder.clone().with_client_cert_verifier(Arc::new(trust)),
                    None => builder.clone().with_no_client_auth(),
                };
                let mut config = builder.with_cert_resolver(own.resolver());
                config.ignore_client_order = options.prefers_server_ciphers;
                Arc::new(with_cache(config, cache_size))
            };
            let of_clients = trust.clone().filter(|_| options.client_auth != ClientAuth::No);
            loaded.server = Some(server(of_clients, options.session_cache_size));
            loaded.member_server = trust.clone().map(|it| server(Some(it.insisting()), 0));
            loaded.expiries.push(("server", own.expiry()));
        }
        if let Some(trust) = trust.filter(|_| options.connects) {
            let builder = ClientConfig::builder_with_provider(files.provider.clone());
            let builder = builder.with_protocol_versions(&files.versions).map_err(unusable)?;
            let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust));
            let mut config = match files.client(options) {
                Some(identity) => {
                    loaded.expiries.push(("client", identity.expiry()));
                    builder.with_client_cert_resolver(identity.resolver())
                }
                None => builder.with_no_client_auth(),
            };
            // Links are long-lived, and each new one should meet the peer's present certificate.
            config.resumption = Resumption::disabled();
            loaded.client = Some(Arc::new(config));
        }
        Ok(loaded)
    }
}

fn with_cache(mut config: ServerConfig, sessions: usize) -> ServerConfig {
    if sessions == 0 {
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
    } else {
        config.session_storage = ServerSessionMemoryCache::new(sessions.min(MAX_CACHED_SESSIONS));
    }
    config
}
