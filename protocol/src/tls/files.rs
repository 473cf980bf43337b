//! Reads the certificates and keys that the options name.

use std::fs;
use std::io::{self, Read};
use std::iter::once;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::SupportedProtocolVersion;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};

use super::authorities::Authorities;
use super::certificate::{Certificate, PublicKey};
use super::{Error, Options, policy, refusal, rsa_pss, signature};

const MAX_FILE_BYTES: u64 = 4 << 20;
/// OpenSSL's own format adds to a certificate what it is trusted for and what it is not.
const TRUSTED_MARK: &str = "BEGIN TRUSTED CERTIFICATE";
const TRUSTED_PROBLEM: &str = "a TRUSTED CERTIFICATE is not read; convert it with openssl x509";

pub(super) struct Files {
    pub(super) provider: Arc<CryptoProvider>,
    pub(super) versions: Vec<&'static SupportedProtocolVersion>,
    pub(super) authorities: Arc<Authorities>,
    /// What had to be passed over among the authorities.
    pub(super) unread: Vec<Error>,
    own: Option<Identity>,
    for_connecting: Option<Identity>,
}

/// A certificate chain and its key.
pub(super) struct Identity {
    pub(super) leaf: Certificate,
    pub(super) intermediates: Vec<Certificate>,
    pub(super) key: Arc<dyn SigningKey>,
    setting: &'static str,
    path: PathBuf,
}

/// A setting's name and value.
type File<'a> = (&'static str, &'a Option<PathBuf>);

impl Files {
    pub(super) fn read(options: &Options) -> Result<Files, Error> {
        let (provider, versions) =
            (Arc::new(policy::provider(options)?), policy::versions(options)?);
        let mut own = Identity::read(
            ("tls-cert-file", &options.cert_file),
            ("tls-key-file", &options.key_file),
            &provider,
        )?;
        let mut unread = Vec::new();
        let listed = match listed(options, &mut unread) {
            // They are wanted only to complete the chain, which may be whole as it is.
            Err(problem) if !options.checks_peers() => {
                unread.push(problem);
                Vec::new()
            }
            outcome => outcome?,
        };
        if options.serves && own.is_none() {
            return Err(Error::new("tls-cert-file", "needed to accept TLS"));
        }
        let mut for_connecting = None;
        if options.connects {
            for_connecting = Identity::read(
                ("tls-client-cert-file", &options.client_cert_file),
                ("tls-client-key-file", &options.client_key_file),
                &provider,
            )?;
        }
        let authorities = Arc::new(Authorities::new(listed));
        for Identity { leaf, intermediates, .. } in own.iter_mut().chain(&mut for_connecting) {
            let missing = authorities.missing_intermediates(leaf, intermediates, UnixTime::now());
            intermediates.extend(missing);
        }
        Ok(Files { provider, versions, authorities, unread, own, for_connecting })
    }

    /// What is presented to clients.
    pub(super) fn server(&self, options: &Options) -> Option<&Identity> {
        self.own.as_ref().filter(|_| options.serves)
    }

    /// What is presented to servers.
    pub(super) fn client(&self, options: &Options) -> Option<&Identity> {
        self.for_connecting.as_ref().or(self.own.as_ref()).filter(|_| options.connects)
    }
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
        let chain = contents(cert_path).and_then(|text| certificates(&text));
        let chain = chain.map_err(|problem| bad_cert(&problem))?;
        let chain: Option<Vec<_>> = chain.iter().map(Certificate::parse).collect();
        let mut intermediates =
            chain.ok_or_else(|| bad_cert("a certificate in it is malformed"))?;
        let leaf = intermediates.remove(0);
        refusal::check_key(&leaf).map_err(|refusal| bad_cert(&refusal.text))?;

        let private = private_key(key_path).map_err(|problem| bad_key(&problem))?;
        let signer = match rsa_pss::is_key(&leaf.key) {
            true => rsa_pss::PrivateKey::load(&private, &leaf.key).map(|it| Arc::new(it) as _),
            false => provider.key_provider.load_private_key(private).ok(),
        };
        let signer = signer.ok_or_else(|| {
            bad_key(&format!(
                "the key must be {}; RSA must have two primes",
                signature::SUPPORTED_KEYS
            ))
        })?;
        if !is_pair(&*signer, &leaf.key) {
            let problem =
                format!("it is not the key of the certificate that is first in {}", cert.0);
            return Err(bad_key(&problem));
        }
        let (setting, path) = (cert.0, cert_path.clone());
        Ok(Some(Identity { leaf, intermediates, key: signer, setting, path }))
    }

    fn chain(&self) -> impl Iterator<Item = &Certificate> {
        once(&self.leaf).chain(&self.intermediates)
    }

    pub(super) fn resolver(&self) -> Arc<SingleCertAndKey> {
        let chain = self.chain().map(|it| it.der.clone()).collect();
        Arc::new(CertifiedKey::new(chain, self.key.clone()).into())
    }

    /// The Unix time at which the first of its certificates expires.
    pub(super) fn expiry(&self) -> u64 {
        self.chain().map(|it| *it.validity.end()).min().unwrap_or_default()
    }

    pub(super) fn error(&self, problem: &str) -> Error {
        in_file(self.setting, &self.path, problem)
    }
}

/// Tried with a signature, since one public key can be written in several ways.
fn is_pair(private: &dyn SigningKey, public: &PublicKey) -> bool {
    let message = b"a test of the key";
    private.choose_scheme(&signature::schemes()).is_some_and(|signer| {
        let proof = signer.sign(message);
        proof.is_ok_and(|it| signature::has_signed(public, signer.scheme(), message, &it))
    })
}

/// The certificates that are listed as trusted. Those that cannot be read are noted in `unread`.
fn listed(options: &Options, unread: &mut Vec<Error>) -> Result<Vec<Certificate>, Error> {
    let mut read = |setting, path: &Path| {
        let text = contents(path)?;
        let found = Vec::from_iter(certificates(&text)?.iter().map(Certificate::parse));
        if has(&text, TRUSTED_MARK) {
            unread.push(in_file(setting, path, TRUSTED_PROBLEM));
        }
        if found.iter().any(Option::is_none) {
            unread.push(in_file(setting, path, "a certificate in it is malformed"));
        }
        Ok::<_, String>(found)
    };
    let mut all = Vec::new();
    if let Some(path) = &options.ca_cert_file {
        let setting = "tls-ca-cert-file";
        all = read(setting, path).map_err(|problem| in_file(setting, path, &problem))?;
    }
    if let Some(path) = &options.ca_cert_dir {
        let setting = "tls-ca-cert-dir";
        let fail = |problem: &str| in_file(setting, path, problem);
        let files = files_in(path).map_err(|cause| fail(&cause.to_string()))?;
        let found: Vec<_> =
            files.iter().filter_map(|it| read(setting, it).ok()).flatten().collect();
        if found.is_empty() {
            return Err(fail("no file in it holds a PEM certificate"));
        }
        all.extend(found);
    }
    if options.checks_peers() && all.iter().all(Option::is_none) {
        let problem = match options.connects {
            _ if !all.is_empty() => "none of its certificates can be used",
            true => "needed to check the servers' certificates",
            false => "needed to check clients, unless tls-auth-clients is no",
        };
        return Err(Error::new(options.authorities_setting(), problem));
    }
    Ok(all.into_iter().flatten().collect())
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
fn certificates(text: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() && has(text, TRUSTED_MARK) => Err(TRUSTED_PROBLEM.into()),
        Ok(chain) if chain.is_empty() => Err("it holds no PEM certificate".into()),
        Ok(chain) => Ok(chain),
        Err(_) => Err("its PEM is damaged or cut short".into()),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = contents(path)?;
    if has(&text, "BEGIN ENCRYPTED PRIVATE KEY") || has(&text, "Proc-Type: 4,ENCRYPTED") {
        return Err("encrypted keys are not supported; decrypt it with openssl pkey".into());
    }
    PrivateKeyDer::from_pem_slice(&text).map_err(|_| "it holds no whole PEM private key".into())
}

fn has(text: &[u8], mark: &str) -> bool {
    memchr::memmem::find(text, mark.as_bytes()).is_some()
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
