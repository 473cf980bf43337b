//! Lets webpki validate certificates that OpenSSL accepts and the web's rules do not.
//!
//! webpki has no options for this, so it is given a stand-in for each certificate: a copy that
//! says the same in a form that webpki takes. webpki then builds the path and enforces dates,
//! purposes, path lengths, name constraints and critical extensions as usual. When it asks whether
//! a key signed a stand-in, [`Signatures`] answers whether that key signed the original.
//!
//! A stand-in differs from its original only in these ways:
//!
//! - It is of version 3. `openssl x509 -req` makes version 1 when it is given no extensions.
//! - That of a peer's own certificate has no basic constraints. `openssl req -x509` marks what it
//!   makes `CA:TRUE`. Whoever holds such a certificate could issue itself another, so letting it
//!   in directly grants nothing more.
//! - It has no certificate policies, which webpki refuses if they are critical. No policy is
//!   required here, so any is acceptable.
//! - Its names are in canonical form, and its dates are not before 1970.
//! - An RSA-PSS key is labelled as an RSA key, and the signature algorithm is a placeholder.

use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm, alg_id,
};
use x509_parser::asn1_rs::Oid;
use x509_parser::oid_registry::{
    OID_X509_EXT_BASIC_CONSTRAINTS, OID_X509_EXT_CERTIFICATE_POLICIES,
    OID_X509_EXT_INHIBIT_ANY_POLICY, OID_X509_EXT_POLICY_MAPPINGS,
};
use x509_parser::time::ASN1Time;

use super::certificate::Certificate;
use super::{der, signature};

/// The explicit tags of a certificate's version and extensions.
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
/// The object identifier 2.999, which is reserved for examples.
const PLACEHOLDER: AlgorithmIdentifier = AlgorithmIdentifier::from_slice(&[0x06, 2, 0x88, 0x37]);

pub(super) const POLICIES: [Oid; 3] = [
    OID_X509_EXT_CERTIFICATE_POLICIES,
    OID_X509_EXT_POLICY_MAPPINGS,
    OID_X509_EXT_INHIBIT_ANY_POLICY,
];

#[derive(Debug)]
pub(super) struct StandIn<'a> {
    original: &'a Certificate,
    /// The part that a signature would cover.
    body: Vec<u8>,
}

impl<'a> StandIn<'a> {
    pub(super) fn of_leaf(original: &'a Certificate) -> Self {
        Self::new(original, Some(OID_X509_EXT_BASIC_CONSTRAINTS))
    }

    pub(super) fn of_issuer(original: &'a Certificate) -> Self {
        Self::new(original, None)
    }

    fn new(original: &'a Certificate, omitted: Option<Oid>) -> Self {
        let extensions = (original.extensions.iter())
            .filter(|it| !POLICIES.contains(&it.oid) && Some(&it.oid) != omitted.as_ref())
            .flat_map(|it| {
                let critical =
                    if it.is_critical { der::element(der::BOOLEAN, &[&[0xff]]) } else { vec![] };
                let value = der::element(der::OCTET_STRING, &[&it.value]);
                der::sequence(&[&der::oid(&it.oid), &critical, &value])
            });
        let key = &original.key;
        let body = der::sequence(&[
            &der::element(VERSION, &[&der::element(der::INTEGER, &[&[2]])]),
            &der::element(der::INTEGER, &[&[1]]),
            &der::sequence(&[&PLACEHOLDER]),
            &der::sequence(&[&original.issuer.canonical]),
            &der::sequence(&[&time(*original.validity.start()), &time(*original.validity.end())]),
            &der::sequence(&[&original.subject.canonical]),
            &der::sequence(&[&der::sequence(&[&signature::key_type(key)]), &bit_string(&key.bits)]),
            &der::element(EXTENSIONS, &[&der::sequence(&[&Vec::from_iter(extensions)])]),
        ]);
        StandIn { original, body }
    }

    pub(super) fn der(&self) -> CertificateDer<'static> {
        let signature = bit_string(&self.original.signature);
        der::sequence(&[&self.body, &der::sequence(&[&PLACEHOLDER]), &signature]).into()
    }
}

fn bit_string(bytes: &[u8]) -> Vec<u8> {
    der::element(der::BIT_STRING, &[&[0], bytes])
}

/// A time out of range is written empty, which webpki refuses.
fn time(unix_seconds: u64) -> Vec<u8> {
    let time = i64::try_from(unix_seconds).ok().and_then(|it| ASN1Time::from_timestamp(it).ok());
    let text = time.map(|it| it.to_datetime()).map_or(String::new(), |it| {
        let (month, day, (hour, minute, second)) = (u8::from(it.month()), it.day(), it.to_hms());
        format!("{:04}{month:02}{day:02}{hour:02}{minute:02}{second:02}Z", it.year())
    });
    der::element(der::GENERALIZED_TIME, &[text.as_bytes()])
}

/// Checks the signatures that keys of one type have made on the originals of some stand-ins.
#[derive(Debug)]
pub(super) struct Signatures<'a> {
    key_type: AlgorithmIdentifier,
    stand_ins: &'a [StandIn<'a>],
}

impl<'a> Signatures<'a> {
    pub(super) fn for_each_key_type(stand_ins: &'a [StandIn<'a>]) -> Vec<Self> {
        let key_types = signature::KEY_TYPES.into_iter().chain([alg_id::ECDSA_P256K1]);
        key_types.map(|key_type| Signatures { key_type, stand_ins }).collect()
    }
}

impl SignatureVerificationAlgorithm for Signatures<'_> {
    fn verify_signature(
        &self,
        public_key: &[u8],
        body: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        // Originals with the same stand-in say the same, so it does not matter which is found.
        let is_it = |it: &&StandIn| it.body == body && it.original.signature == signature;
        let stand_in = self.stand_ins.iter().find(is_it).ok_or(InvalidSignature)?;
        signature::check_certificate(stand_in.original, &self.key_type, public_key)
            .map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key_type
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        PLACEHOLDER
    }
}
