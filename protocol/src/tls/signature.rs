//! Which keys and signatures are accepted, on certificates and in handshakes.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use aws_lc_rs::digest::{self, SHA3_256, SHA3_384, SHA3_512, SHA224, SHA256, SHA384, SHA512};
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256K1_SHA256_ASN1, RsaParameters, RsaPssSaltLength, RsaSignaturePadding,
    UnparsedPublicKey, VerificationAlgorithm,
};
use rustls::SignatureScheme;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{AlgorithmIdentifier, alg_id};
use x509_parser::asn1_rs::{FromDer, Oid, oid};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::{OID_KEY_TYPE_EC_PUBLIC_KEY, OID_PKCS1_RSASSAPSS};
use x509_parser::public_key::RSAPublicKey;

use super::certificate::{Algorithm, Certificate, PublicKey, oid_name};
use super::rsa_pss;

const RSA_BITS: RangeInclusive<u64> = 2048..=8192;

/// The types of key that can sign a handshake.
pub(super) const KEY_TYPES: [AlgorithmIdentifier; 8] = [
    alg_id::RSA_ENCRYPTION,
    alg_id::ECDSA_P256,
    alg_id::ECDSA_P384,
    alg_id::ECDSA_P521,
    alg_id::ED25519,
    alg_id::ML_DSA_44,
    alg_id::ML_DSA_65,
    alg_id::ML_DSA_87,
];

pub(super) const SUPPORTED_KEYS: &str =
    "RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, Ed25519 or ML-DSA";

/// RSA signatures in the PKCS #1 form that rustls does not list.
static RSA_DIGESTS: [(Oid, &digest::Algorithm); 4] = [
    (oid!(1.2.840.113549.1.1.14), &SHA224),
    (oid!(2.16.840.1.101.3.4.3.14), &SHA3_256),
    (oid!(2.16.840.1.101.3.4.3.15), &SHA3_384),
    (oid!(2.16.840.1.101.3.4.3.16), &SHA3_512),
];

/// The digests of RSA-PSS signatures.
pub(super) static PSS_DIGESTS: [(Oid, &digest::Algorithm); 3] = [
    (oid!(2.16.840.1.101.3.4.2.1), &SHA256),
    (oid!(2.16.840.1.101.3.4.2.2), &SHA384),
    (oid!(2.16.840.1.101.3.4.2.3), &SHA512),
];

pub(super) static OF_RUSTLS: LazyLock<WebPkiSupportedAlgorithms> =
    LazyLock::new(|| default_provider().signature_verification_algorithms);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// The algorithm is too weak or not implemented, or is not for this type of key.
    Unsupported,
    /// The key did not make the signature.
    Wrong,
}

/// A key's algorithm as rustls identifies it, except that an RSA-PSS key counts as an RSA key.
pub(super) fn key_type(key: &PublicKey) -> Vec<u8> {
    if rsa_pss::is_key(key) { alg_id::RSA_ENCRYPTION.to_vec() } else { key.algorithm.encoded() }
}

/// What sort of key this is, if it cannot sign a handshake.
pub(super) fn unsupported_key(key: &PublicKey) -> Option<String> {
    let key_type = key_type(key);
    if key_type == *alg_id::RSA_ENCRYPTION {
        let parsed = RSAPublicKey::from_der(&key.bits);
        let bits = parsed.map_or(0, |(_, it)| BigUint::from_bytes_be(it.modulus).bits());
        (!RSA_BITS.contains(&bits)).then(|| format!("an RSA key of {bits} bits"))
    } else if KEY_TYPES.iter().any(|it| **it == *key_type) {
        None
    } else if key_type == *alg_id::ECDSA_P256K1 {
        Some("an ECDSA key on the curve secp256k1".into())
    } else if key.algorithm.oid == OID_KEY_TYPE_EC_PUBLIC_KEY {
        Some(match Oid::from_der(&key.algorithm.parameters) {
            Ok((_, curve)) => format!("an ECDSA key on the curve {}", oid_name(&curve)),
            Err(_) => "an ECDSA key with explicit curve parameters".into(),
        })
    } else {
        Some(format!("a key of type {}", oid_name(&key.algorithm.oid)))
    }
}

/// The same, if it cannot sign a certificate.
pub(super) fn unsupported_authority_key(key: &PublicKey) -> Option<String> {
    unsupported_key(key).filter(|_| key_type(key) != *alg_id::ECDSA_P256K1)
}

pub(super) fn check_issuer(certificate: &Certificate, issuer: &Certificate) -> Result<(), Failure> {
    if unsupported_authority_key(&issuer.key).is_some() {
        return Err(Failure::Unsupported);
    }
    check_certificate(certificate, &key_type(&issuer.key), &issuer.key.bits)
}

/// Checks that a key signed a certificate.
pub(super) fn check_certificate(
    certificate: &Certificate,
    key_type: &[u8],
    key: &[u8],
) -> Result<(), Failure> {
    let Certificate { signed, signature, signature_algorithm, .. } = certificate;
    let encoded = signature_algorithm.encoded();
    let known = (OF_RUSTLS.all.iter())
        .find(|it| *it.signature_alg_id() == *encoded && *it.public_key_alg_id() == *key_type);
    let check_with = |algorithm: &dyn VerificationAlgorithm| {
        algorithm.verify_sig(key, signed, signature).is_ok()
    };
    let is_right = if let Some(known) = known {
        known.verify_signature(key, signed, signature).is_ok()
    } else if *key_type == *alg_id::RSA_ENCRYPTION {
        check_with(&rsa_parameters(signature_algorithm).ok_or(Failure::Unsupported)?)
    } else if *key_type == *alg_id::ECDSA_P256K1 && encoded == *alg_id::ECDSA_SHA256 {
        check_with(&ECDSA_P256K1_SHA256_ASN1)
    } else {
        return Err(Failure::Unsupported);
    };
    if is_right { Ok(()) } else { Err(Failure::Wrong) }
}

fn rsa_parameters(algorithm: &Algorithm) -> Option<RsaParameters> {
    // OpenSSL 3.0 makes the salt as long as the key allows, and rustls takes only one length.
    let (padding, digest, salt) = if algorithm.oid == OID_PKCS1_RSASSAPSS {
        let (digest, salt_bytes) = rsa_pss::digest_and_salt(algorithm)?;
        (RsaSignaturePadding::PSS, digest, RsaPssSaltLength::Custom(salt_bytes))
    } else {
        let (_, digest) = RSA_DIGESTS.iter().find(|(oid, _)| *oid == algorithm.oid)?;
        (RsaSignaturePadding::PKCS1, *digest, RsaPssSaltLength::Digest)
    };
    Some(RsaParameters::get(padding, digest, KeySize::Rsa2048)?.copy_with_pss_salt_length(salt))
}

/// The schemes with which a peer may sign its handshake.
pub(super) fn schemes() -> Vec<SignatureScheme> {
    let mut schemes = OF_RUSTLS.supported_schemes();
    schemes.extend(rsa_pss::SCHEMES.iter().map(|it| it.id));
    schemes
}

/// Whether a key signed a handshake, by the rule of TLS 1.2, where a scheme does not fix the curve.
pub(super) fn has_signed(
    key: &PublicKey,
    scheme: SignatureScheme,
    message: &[u8],
    signature: &[u8],
) -> bool {
    if rsa_pss::is_key(key) {
        return rsa_pss::SCHEMES.iter().filter(|it| it.id == scheme).any(|it| {
            UnparsedPublicKey::new(it.verification, &key.bits).verify(message, signature).is_ok()
        });
    }
    let key_type = key.algorithm.encoded();
    (OF_RUSTLS.mapping.iter())
        .filter(|(id, _)| *id == scheme)
        .flat_map(|(_, algorithms)| *algorithms)
        .filter(|algorithm| *algorithm.public_key_alg_id() == *key_type)
        .any(|algorithm| algorithm.verify_signature(&key.bits, message, signature).is_ok())
}
