//! Keys of type RSA-PSS (RFC 4055), which rustls lacks. They sign handshakes with the
//! `rsa_pss_pss_*` schemes of RFC 8446, and rustls lets a key use those only in TLS 1.3.

use std::sync::Arc;

use aws_lc_rs::digest;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, RsaKeyPair, RsaParameters, RsaSignatureEncoding};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::oid_registry::OID_PKCS1_RSASSAPSS;
use x509_parser::signature_algorithm::RsaSsaPssParams;

use super::certificate::{Algorithm, PublicKey};
use super::signature::PSS_DIGESTS;

#[derive(Debug)]
pub(super) struct Scheme {
    pub(super) id: SignatureScheme,
    pub(super) verification: &'static RsaParameters,
    signing: &'static RsaSignatureEncoding,
    digest: &'static digest::Algorithm,
}

pub(super) static SCHEMES: [Scheme; 3] = [
    Scheme {
        id: SignatureScheme::Unknown(0x0809),
        verification: &signature::RSA_PSS_2048_8192_SHA256,
        signing: &signature::RSA_PSS_SHA256,
        digest: &digest::SHA256,
    },
    Scheme {
        id: SignatureScheme::Unknown(0x080a),
        verification: &signature::RSA_PSS_2048_8192_SHA384,
        signing: &signature::RSA_PSS_SHA384,
        digest: &digest::SHA384,
    },
    Scheme {
        id: SignatureScheme::Unknown(0x080b),
        verification: &signature::RSA_PSS_2048_8192_SHA512,
        signing: &signature::RSA_PSS_SHA512,
        digest: &digest::SHA512,
    },
];

pub(super) fn is_key(key: &PublicKey) -> bool {
    key.algorithm.oid == OID_PKCS1_RSASSAPSS
}

/// The digest and the salt length in the parameters of a key or a signature, if it has supported
/// ones.
pub(super) fn digest_and_salt(algorithm: &Algorithm) -> Option<(&'static digest::Algorithm, u16)> {
    let (_, parameters) = Any::from_der(&algorithm.parameters).ok()?;
    let parameters = RsaSsaPssParams::try_from(&parameters).ok()?;
    let oid = &parameters.hash_algorithm()?.algorithm;
    let (_, digest) = PSS_DIGESTS.iter().find(|(known, _)| known == oid)?;
    let salt_bytes = parameters.salt_length().try_into().ok()?;
    (parameters.mask_gen_algorithm().ok()?.hash == *oid).then_some((*digest, salt_bytes))
}

#[derive(Debug)]
pub(super) struct PrivateKey {
    pair: Arc<RsaKeyPair>,
    /// The digest that the certificate restricts the key to.
    digest: Option<&'static digest::Algorithm>,
}

impl PrivateKey {
    pub(super) fn load(private: &PrivateKeyDer, public: &PublicKey) -> Option<PrivateKey> {
        // PKCS #8 holds a version, an algorithm, and then the same key as plain RSA has.
        let (_, fields) = <Vec<Any>>::from_der(private.secret_der()).ok()?;
        let pair = RsaKeyPair::from_der(fields.get(2)?.data).ok()?;
        let digest = match public.algorithm.parameters[..] {
            [] => None,
            _ => Some(digest_and_salt(&public.algorithm)?.0),
        };
        Some(PrivateKey { pair: Arc::new(pair), digest })
    }
}

impl SigningKey for PrivateKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let is_allowed = |scheme: &&Scheme| self.digest.is_none_or(|it| it == scheme.digest);
        let scheme = SCHEMES.iter().filter(is_allowed).find(|it| offered.contains(&it.id))?;
        Some(Box::new(SchemeSigner { pair: self.pair.clone(), scheme }))
    }

    /// No cipher suite of TLS 1.2 is for this one.
    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::Anonymous
    }
}

#[derive(Debug)]
struct SchemeSigner {
    pair: Arc<RsaKeyPair>,
    scheme: &'static Scheme,
}

impl Signer for SchemeSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let mut signature = vec![0; self.pair.public_modulus_len()];
        (self.pair.sign(self.scheme.signing, &SystemRandom::new(), message, &mut signature))
            .map_err(|_| rustls::Error::General("signing failed".into()))?;
        Ok(signature)
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme.id
    }
}
