//! Turns the options' files into rustls's configurations.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};

use super::certificate::Outline;
use super::trust::Trust;
use super::{ClientAuth, Error, Options, policy};

const MAX_FILE_BYTES: u64 = 4 << 20;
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

/// A certificate chain and its key.
struct Identity {
    resolver: Arc<SingleCertAndKey>,
    expiry: u64,
}

/// A setting's name and value.
type File<'a> = (&'static str, &'a Option<PathBuf>);

impl Loaded {
    pub(super) fn read(options: &Options) -> Result<Loaded, Error> {
        let (provider, versions) =
            (Arc::new(policy::provider(options)?), policy::versions(options)?);
        let unusable = |cause| Error::new("tls-protocols", cause);
        let own = Identity::read(
            ("tls-cert-file", &options.cert_file),
            ("tls-key-file", &options.key_file),
            &provider,
        )?;
        let mut loaded = Loaded::default();
        let checks_clients = options.serves && options.client_auth != ClientAuth::No;
        let trust = (checks_clients || options.connects)
            .then(|| Trust::new(authorities(options)?, options, &provider))
            .transpose()?;

        if options.serves {
            let own = own.as_ref().ok_or(Error::new("tls-cert-file", "needed to accept TLS"))?;
            let builder = ServerConfig::builder_with_provider(provider.clone());
            let builder = builder.with_protocol_versions(&versions).map_err(unusable)?;
            let server = |trust: Option<Trust>, cache_size| {
                let builder = match trust {
                    Some(trust) => builder.clone().with_client_cert_verifier(Arc::new(trust)),
                    None => builder.clone().with_no_client_auth(),
                };
                let mut config = builder.with_cert_resolver(own.resolver.clone());
                config.ignore_client_order = options.prefers_server_ciphers;
                Arc::new(with_cache(config, cache_size))
            };
            let of_clients = trust.clone().filter(|_| checks_clients);
            loaded.server = Some(server(of_clients, options.session_cache_size));
            loaded.member_server = trust.clone().map(|it| server(Some(it.insisting()), 0));
            loaded.expiries.push(("server", own.expiry));
        }
        if let Some(trust) = trust.filter(|_| options.connects) {
            let special = Identity::read(
                ("tls-client-cert-file", &options.client_cert_file),
                ("tls-client-key-file", &options.client_key_file),
                &provider,
            )?;
            let builder = ClientConfig::builder_with_provider(provider);
            let builder = builder.with_protocol_versions(&versions).map_err(unusable)?;
            let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust));
            let mut config = match special.or(own) {
                Some(identity) => {
                    loaded.expiries.push(("client", identity.expiry));
                    builder.with_client_cert_resolver(identity.resolver)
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

impl Identity {
    fn read(cert: File, key: File, provider: &CryptoProvider) -> Result<Option<Identity>, Error> {
        let (cert_path, key_path) = match (cert.1, key.1) {
            (Some(cert), Some(key)) => (cert, key),
            (None, None) => return Ok(None),
            (None, _) => return Err(Error::new(cert.0, format!("needed with {}", key.0))),
            (_, None) => return Err(Error::new(key.0, format!("needed with {}", cert.0))),
        };
        let bad_cert = |problem: &str| in_file(cert.0, cert_path, problem);
        let bad_key = |problem: &str| in_file(key.0, key_path, problem);
        let chain = certificates(cert_path).map_err(|problem| bad_cert(&problem))?;
        let outlines: Option<Vec<_>> = chain.iter().map(|it| Outline::parse(it)).collect();
        let outlines = outlines.ok_or_else(|| bad_cert("a certificate in it is malformed"))?;
        let signer = private_key(key_path).map_err(|problem| bad_key(&problem))?;
        let signer = provider.key_provider.load_private_key(signer).map_err(|_| {
            bad_key("the key must be RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519")
        })?;
        if signer.public_key().is_some_and(|public| *public != *outlines[0].public_key_info) {
            return Err(bad_key(&format!("it is not the key of the certificate in {}", cert.0)));
        }
        let expiry = outlines.iter().map(|it| it.not_after).min().unwrap_or_default();
        if expiry < UnixTime::now().as_secs() {
            tracing::warn!("{}", bad_cert("a certificate in it has expired"));
        }
        Ok(Some(Identity { resolver: Arc::new(CertifiedKey::new(chain, signer).into()), expiry }))
    }
}

fn authorities(options: &Options) -> Result<Vec<CertificateDer<'static>>, Error> {
    let mut all = Vec::new();
    if let Some(path) = &options.ca_cert_file {
        all = certificates(path).map_err(|problem| in_file("tls-ca-cert-file", path, &problem))?;
    }
    if let Some(path) = &options.ca_cert_dir {
        let fail = |problem: &str| in_file("tls-ca-cert-dir", path, problem);
        let files = files_in(path).map_err(|cause| fail(&cause.to_string()))?;
        let found: Vec<_> = files.iter().filter_map(|it| certificates(it).ok()).flatten().collect();
        if found.is_empty() {
            return Err(fail("no file in it holds a PEM certificate"));
        }
        all.extend(found);
    }
    if all.is_empty() {
        let problem = match options.connects {
            true => "needed to check the servers' certificates",
            false => "needed to check clients, unless tls-auth-clients is no",
        };
        return Err(Error::new("tls-ca-cert-file", problem));
    }
    Ok(all)
}

/// As in OpenSSL, only the files that `openssl rehash` has named are trusted: `HASH.NUMBER`.
fn files_in(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let is_hashed = |path: &PathBuf| {
        let name = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
        name.is_some_and(|(hash, number)| {
            hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u8>().is_ok()
        })
    };
    let paths = fs::read_dir(directory)?.map(|entry| entry.map(|entry| entry.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.retain(is_hashed);
    paths.sort();
    if paths.is_empty() {
        return Err(io::Error::other("no file in it is named by its hash; run openssl rehash"));
    }
    Ok(paths)
}

/// At least one. The parser's own errors are not passed on, as they quote the file.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(&contents(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err("it holds no PEM certificate".into()),
        Ok(chain) => Ok(chain),
        Err(_) => Err("its PEM is damaged or cut short".into()),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = contents(path)?;
    let has = |mark: &str| memchr::memmem::find(&text, mark.as_bytes()).is_some();
    if has("BEGIN ENCRYPTED PRIVATE KEY") || has("Proc-Type: 4,ENCRYPTED") {
        return Err("encrypted keys are not supported; decrypt it with openssl pkey".into());
    }
    PrivateKeyDer::from_pem_slice(&text).map_err(|_| "it holds no whole PEM private key".into())
}

fn contents(path: &Path) -> Result<Vec<u8>, String> {
    let read = || {
        // Opening a pipe would wait for its writer.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        if fs::File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)? as u64
            == MAX_FILE_BYTES
        {
            return Err(io::Error::other("it is too large"));
        }
        Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
    };
    read().map_err(|cause| cause.to_string())
}

fn in_file(setting: &'static str, path: &Path, problem: &str) -> Error {
    Error::new(setting, format!("{}: {problem}", path.display()))
}

/// What tells that a file was written, replaced or made readable, or a link to it was turned.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Stamps(Vec<Option<(u64, u64, i64, i64)>>);

impl Stamps {
    pub(super) fn of(options: &Options) -> Stamps {
        let named = [
            &options.cert_file,
            &options.key_file,
            &options.client_cert_file,
            &options.client_key_file,
            &options.ca_cert_file,
        ];
        let listed = options.ca_cert_dir.iter().flat_map(|it| files_in(it).unwrap_or_default());
        let stamp = |path: PathBuf| {
            fs::metadata(path).ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
        };
        Stamps(named.into_iter().flatten().cloned().chain(listed).map(stamp).collect())
    }
}
