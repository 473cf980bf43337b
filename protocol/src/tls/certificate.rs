//! The fields of an X.509 certificate of any version, read by `x509-parser`.
//!
//! A peer's certificate is read before anything is known of the peer. So only the extensions that
//! are needed are decoded, and text for messages is escaped and cut short.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::asn1_rs::{BitString, FromBer, FromDer, Oid};
use x509_parser::certificate::X509CertificateParser;
use x509_parser::extensions::{BasicConstraints, GeneralName, SubjectAlternativeName};
use x509_parser::nom::Parser;
use x509_parser::objects::{oid_registry, oid2abbrev, oid2sn};
use x509_parser::oid_registry::{
    OID_X509_EXT_BASIC_CONSTRAINTS, OID_X509_EXT_KEY_USAGE, OID_X509_EXT_SUBJECT_ALT_NAME,
};
use x509_parser::x509::{AlgorithmIdentifier, X509Name, X509Version};

use super::der;

/// Bits of the key usage.
const DIGITAL_SIGNATURE: usize = 0;
const KEY_CERT_SIGN: usize = 5;

/// How much of a name or an object identifier a message shows.
const MAX_SHOWN_ATTRIBUTES: usize = 8;
const MAX_SHOWN_VALUE_CHARS: usize = 64;
const MAX_SHOWN_OID_BYTES: usize = 32;

#[derive(Clone, Debug)]
pub(super) struct Certificate {
    pub(super) der: CertificateDer<'static>,
    pub(super) subject: Name,
    pub(super) issuer: Name,
    /// In Unix time, where a time before 1970 is 0.
    pub(super) validity: RangeInclusive<u64>,
    pub(super) key: PublicKey,
    pub(super) extensions: Vec<Extension>,
    /// Whether it may sign other certificates.
    pub(super) is_authority: bool,
    /// How many intermediates it allows below itself.
    pub(super) max_path_len: Option<u32>,
    /// Whether its key usage, if it has one, covers signing a handshake.
    pub(super) may_sign_handshakes: bool,
    /// What the issuer signed.
    pub(super) signed: Vec<u8>,
    pub(super) signature_algorithm: Algorithm,
    pub(super) signature: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(super) struct PublicKey {
    /// The whole `SubjectPublicKeyInfo`.
    pub(super) info: Vec<u8>,
    pub(super) algorithm: Algorithm,
    pub(super) bits: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(super) struct Algorithm {
    pub(super) oid: Oid<'static>,
    /// One DER element, or nothing.
    pub(super) parameters: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(super) struct Extension {
    pub(super) oid: Oid<'static>,
    pub(super) is_critical: bool,
    pub(super) value: Vec<u8>,
}

/// A distinguished name. As in OpenSSL, names are equal if they differ only in ASCII case, in
/// spacing, or in the type of their strings.
#[derive(Clone, Debug)]
pub(super) struct Name {
    /// The same bytes for equal names.
    pub(super) canonical: Vec<u8>,
    shown: String,
}

impl Certificate {
    /// `None` if it is malformed.
    pub(super) fn parse(der: &CertificateDer) -> Option<Certificate> {
        let mut parser = X509CertificateParser::new().with_deep_parse_extensions(false);
        let ([], parsed) = parser.parse(der).ok()? else { return None };
        if parsed.signature != parsed.signature_algorithm {
            return None;
        }
        let constraints = match parsed.get_extension_unique(&OID_X509_EXT_BASIC_CONSTRAINTS).ok()? {
            Some(extension) => Some(BasicConstraints::from_der(extension.value).ok()?.1),
            None => None,
        };
        // Read as BER, since some issuers leave its unused bits set.
        let usage = match parsed.get_extension_unique(&OID_X509_EXT_KEY_USAGE).ok()? {
            Some(extension) => Some(BitString::from_ber(extension.value).ok()?.1),
            None => None,
        };
        let allows = |bit| usage.as_ref().is_none_or(|it| it.is_set(bit));
        let (subject, issuer) = (Name::new(&parsed.subject), Name::new(&parsed.issuer));
        // Roots from before basic constraints were usual are known by these signs.
        let is_old_root =
            subject == issuer && (parsed.version == X509Version::V1 || usage.is_some());
        let seconds = |time: x509_parser::time::ASN1Time| time.timestamp().try_into().unwrap_or(0);
        let extensions = parsed.extensions().iter().map(|it| Extension {
            oid: it.oid.to_owned(),
            is_critical: it.critical,
            value: it.value.to_vec(),
        });
        Some(Certificate {
            der: der.clone().into_owned(),
            subject,
            issuer,
            validity: seconds(parsed.validity.not_before)..=seconds(parsed.validity.not_after),
            key: PublicKey {
                info: parsed.subject_pki.raw.to_vec(),
                algorithm: Algorithm::new(&parsed.subject_pki.algorithm)?,
                bits: parsed.subject_pki.subject_public_key.data.to_vec(),
            },
            extensions: extensions.collect(),
            is_authority: constraints.as_ref().map_or(is_old_root, |it| it.ca)
                && allows(KEY_CERT_SIGN),
            max_path_len: constraints.and_then(|it| it.path_len_constraint),
            may_sign_handshakes: allows(DIGITAL_SIGNATURE),
            signed: parsed.tbs_certificate.as_ref().to_vec(),
            signature_algorithm: Algorithm::new(&parsed.signature)?,
            signature: parsed.signature_value.data.to_vec(),
        })
    }

    pub(super) fn is_current(&self, now: UnixTime) -> bool {
        self.validity.contains(&now.as_secs())
    }

    pub(super) fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    pub(super) fn names_an_address(&self) -> bool {
        (self.extensions.iter())
            .filter(|it| it.oid == OID_X509_EXT_SUBJECT_ALT_NAME)
            .filter_map(|it| SubjectAlternativeName::from_der(&it.value).ok())
            .flat_map(|(_, names)| names.general_names)
            .any(|name| matches!(name, GeneralName::IPAddress(_)))
    }
}

impl Algorithm {
    fn new(identifier: &AlgorithmIdentifier) -> Option<Algorithm> {
        let parameters = match &identifier.parameters {
            Some(any) => der::element(*any.header.raw_tag()?.first()?, &[any.data]),
            None => Vec::new(),
        };
        Some(Algorithm { oid: identifier.algorithm.to_owned(), parameters })
    }

    /// In the form in which rustls identifies algorithms.
    pub(super) fn encoded(&self) -> Vec<u8> {
        [der::oid(&self.oid), self.parameters.clone()].concat()
    }
}

impl Name {
    fn new(name: &X509Name) -> Name {
        let mut canonical = Vec::new();
        for component in name.iter() {
            let attributes = component.iter().flat_map(|attribute| {
                let value = match attribute.as_str() {
                    Ok(text) => {
                        let text = Vec::from_iter(text.split_ascii_whitespace()).join(" ");
                        der::element(der::UTF8_STRING, &[text.to_ascii_lowercase().as_bytes()])
                    }
                    Err(_) => der::element(der::OCTET_STRING, &[attribute.as_slice()]),
                };
                der::sequence(&[&der::oid(attribute.attr_type()), &value])
            });
            canonical.extend(der::element(der::SET, &[&Vec::from_iter(attributes)]));
        }
        let shown = name.iter_attributes().take(MAX_SHOWN_ATTRIBUTES).map(|attribute| {
            let kind = oid2abbrev(attribute.attr_type(), oid_registry());
            let kind = kind.map_or_else(|_| oid_name(attribute.attr_type()), String::from);
            let value = String::from_utf8_lossy(attribute.as_slice());
            format!("{kind}={}", String::from_iter(value.chars().take(MAX_SHOWN_VALUE_CHARS)))
        });
        Name { canonical, shown: Vec::from_iter(shown).join(", ") }
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Name) -> bool {
        self.canonical == other.canonical
    }
}

/// In quotes, with control characters escaped.
impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}", self.shown)
    }
}

/// The usual name of an object identifier, or else its numbers.
pub(super) fn oid_name(oid: &Oid) -> String {
    match oid2sn(oid, oid_registry()) {
        Ok(name) => name.into(),
        Err(_) if oid.as_bytes().len() <= MAX_SHOWN_OID_BYTES => oid.to_id_string(),
        Err(_) => "an unknown identifier".into(),
    }
}
