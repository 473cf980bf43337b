//! Certificates, made afresh for each test.

use std::fs;
use std::path::PathBuf;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P521_SHA512, date_time_ymd,
};
use slotmesh_protocol::tls::{Options, Tls};
use tempfile::TempDir;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A directory with `cert.pem`, `key.pem`, and the issuer's `ca.pem`.
pub struct Identity(TempDir);

impl Authority {
    pub fn new(name: &str) -> Self {
        Self::root(name, KeyPair::generate().unwrap())
    }

    /// One that signs with ECDSA on P-521, and SHA-512.
    pub fn on_p521(name: &str) -> Self {
        Self::root(name, KeyPair::generate_for(&PKCS_ECDSA_P521_SHA512).unwrap())
    }

    fn root(name: &str, key: KeyPair) -> Self {
        Self(CertifiedIssuer::self_signed(of_authority(name), key).unwrap())
    }

    /// An authority below this one, valid until the start of `year`.
    pub fn intermediate(&self, name: &str, year: i32) -> Self {
        let mut params = of_authority(name);
        params.not_after = date_time_ymd(year, 1, 1);
        Self(CertifiedIssuer::signed_by(params, KeyPair::generate().unwrap(), &self.0).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for these host names and addresses, valid until the start of `year`.
    pub fn issue(&self, names: &[&str], year: i32) -> Identity {
        let names = Vec::from_iter(names.iter().map(|name| name.to_string()));
        self.sign(CertificateParams::new(names).unwrap(), year)
    }

    /// A certificate with `CA:TRUE`, as `openssl req -x509` makes them.
    pub fn issue_marked_as_authority(&self, year: i32) -> Identity {
        self.sign(of_authority("leaf"), year)
    }

    fn sign(&self, mut params: CertificateParams, year: i32) -> Identity {
        params.not_after = date_time_ymd(year, 1, 1);
        let (key, identity) = (KeyPair::generate().unwrap(), Identity(TempDir::new().unwrap()));
        let cert = params.signed_by(&key, &self.0).unwrap().pem();
        for (name, pem) in [("cert", cert), ("key", key.serialize_pem()), ("ca", self.0.pem())] {
            fs::write(identity.file(name), pem).unwrap();
        }
        identity
    }
}

fn of_authority(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

impl Identity {
    /// The path of `cert`, `key` or `ca`.
    pub fn file(&self, name: &str) -> String {
        self.0.path().join(format!("{name}.pem")).display().to_string()
    }

    /// The settings that name the files, for any role.
    pub fn flags(&self) -> Vec<String> {
        self.name_files(["--tls-cert-file", "--tls-key-file", "--tls-ca-cert-file"])
    }

    /// Each flag, followed by the certificate, the key and the authority in turn.
    pub fn name_files(&self, flags: [&str; 3]) -> Vec<String> {
        let pairs = flags.into_iter().zip(["cert", "key", "ca"]);
        pairs.flat_map(|(flag, name)| [flag.into(), self.file(name)]).collect()
    }

    /// The options of a client that presents this certificate and trusts its issuer.
    pub fn options(&self) -> Options {
        let file = |name| Some(PathBuf::from(self.file(name)));
        let (cert_file, key_file, ca_cert_file) = (file("cert"), file("key"), file("ca"));
        Options { connects: true, cert_file, key_file, ca_cert_file, ..Options::default() }
    }

    pub fn client(&self) -> Tls {
        Tls::load(self.options()).unwrap().unwrap()
    }
}
