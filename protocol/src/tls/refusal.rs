//! Says in an operator's words why a certificate was refused or a handshake failed.

use std::cell::RefCell;

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError};
use x509_parser::asn1_rs::Oid;
use x509_parser::oid_registry::{
    OID_X509_EXT_BASIC_CONSTRAINTS, OID_X509_EXT_CRL_DISTRIBUTION_POINTS,
    OID_X509_EXT_EXTENDED_KEY_USAGE, OID_X509_EXT_KEY_USAGE, OID_X509_EXT_NAME_CONSTRAINTS,
    OID_X509_EXT_SUBJECT_ALT_NAME,
};
use x509_parser::time::ASN1Time;

use super::authorities::{Issuer, Side};
use super::certificate::{Certificate, oid_name};
use super::signature::{self, Failure, SUPPORTED_KEYS};
use super::stand_in::POLICIES;

/// The extensions that webpki lets be critical.
const UNDERSTOOD: [Oid; 6] = [
    OID_X509_EXT_BASIC_CONSTRAINTS,
    OID_X509_EXT_CRL_DISTRIBUTION_POINTS,
    OID_X509_EXT_EXTENDED_KEY_USAGE,
    OID_X509_EXT_KEY_USAGE,
    OID_X509_EXT_NAME_CONSTRAINTS,
    OID_X509_EXT_SUBJECT_ALT_NAME,
];

thread_local! {
    /// The words for the error that a verifier has just given to rustls. An error that carried
    /// them itself would make rustls send a vague alert, and the peer's log would lose the cause.
    static LAST: RefCell<Option<(CertificateError, String)>> = const { RefCell::new(None) };
}

#[derive(Debug)]
pub(super) struct Refusal {
    pub(super) cause: Cause,
    pub(super) text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// No listed authority signed it.
    Untrusted,
    /// A certificate in the chain has expired, or is not valid yet.
    Dates,
    /// It is not meant for its side of the connection.
    Purpose,
    /// It is malformed, too weak, not supported, or outside its issuer's constraints.
    Unacceptable,
}

impl Refusal {
    pub(super) fn new(cause: Cause, text: impl Into<String>) -> Refusal {
        Refusal { cause, text: text.into() }
    }

    /// The error for rustls, for which [`explain`] will give this refusal's text.
    pub(super) fn raise(self) -> rustls::Error {
        let error = match self.cause {
            Cause::Untrusted => CertificateError::UnknownIssuer,
            Cause::Dates => CertificateError::Expired,
            Cause::Purpose => CertificateError::InvalidPurpose,
            Cause::Unacceptable => CertificateError::BadEncoding,
        };
        LAST.set(Some((error.clone(), self.text)));
        error.into()
    }
}

/// Words an error that rustls has just returned on this thread.
pub(crate) fn explain(error: &rustls::Error) -> String {
    use AlertDescription::*;
    match (error, LAST.take()) {
        (rustls::Error::InvalidCertificate(given), Some((raised, text))) if *given == raised => {
            format!("invalid peer certificate: {text}")
        }
        (rustls::Error::NoCertificatesPresented, _) => {
            format!("{error}: it has none, or none with a supported key ({SUPPORTED_KEYS})")
        }
        (
            rustls::Error::AlertReceived(
                BadCertificate
                | CertificateExpired
                | CertificateUnknown
                | UnknownCA
                | UnsupportedCertificate,
            ),
            _,
        ) => format!("{error}: the peer refused the certificate that was presented to it"),
        (rustls::Error::AlertReceived(HandshakeFailure), _) => format!(
            "{error}: the peer shares no cipher with this side, wants a client certificate, or \
             has none with a supported key ({SUPPORTED_KEYS})"
        ),
        _ => error.to_string(),
    }
}

pub(super) fn check_key(leaf: &Certificate) -> Result<(), Refusal> {
    signature::unsupported_key(&leaf.key).map_or(Ok(()), |key| Err(for_key(leaf, &key)))
}

pub(super) fn check_authority_key(authority: &Certificate) -> Result<(), Refusal> {
    let unsupported = signature::unsupported_authority_key(&authority.key);
    unsupported.map_or(Ok(()), |key| Err(for_key(authority, &key)))
}

fn for_key(certificate: &Certificate, key: &str) -> Refusal {
    let text = format!("{} has {key}, and a key must be {SUPPORTED_KEYS}", certificate.subject);
    Refusal::new(Cause::Unacceptable, text)
}

pub(super) fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Refusal> {
    let (words, seconds) = match certificate.validity.clone().into_inner() {
        (_, end) if now.as_secs() > end => ("expired on", end),
        (start, _) if now.as_secs() < start => ("is not valid until", start),
        _ => return Ok(()),
    };
    let time = ASN1Time::from_timestamp(seconds.cast_signed());
    let time = time.map_or(seconds.to_string(), |it| it.to_string());
    Err(Refusal::new(Cause::Dates, format!("{} {words} {time}", certificate.subject)))
}

/// Finds the certificate that is to blame for webpki's error, which names none.
pub(super) fn diagnose(
    error: webpki::Error,
    leaf: &Certificate,
    issuers: &[Issuer],
    side: Side,
    now: UnixTime,
) -> Refusal {
    if let Err(refusal) = check_extensions(leaf) {
        return refusal;
    }
    if let webpki::Error::RequiredEkuNotFoundContext(_) = error {
        let purpose = if side == Side::Server { "serverAuth" } else { "clientAuth" };
        let name = &leaf.subject;
        let text = format!("the extended key usage of {name}, or of an issuer, lacks {purpose}");
        return Refusal::new(Cause::Purpose, text);
    }
    let Some(first_listed) = issuers.iter().position(|it| it.is_listed) else {
        let top = issuers.last().map_or(leaf, |it| it.certificate);
        let text = if top.is_self_issued() {
            format!("{} is self-signed, and is not listed as trusted", top.subject)
        } else {
            let (subject, issuer) = (&top.subject, &top.issuer);
            format!(
                "{subject} was issued by {issuer}, which is not in its chain or listed as trusted"
            )
        };
        return Refusal::new(Cause::Untrusted, text);
    };
    // From the top down, so that a key is used only once a listed one has vouched for it.
    for (index, issuer) in issuers[..=first_listed].iter().enumerate().rev() {
        let child = index.checked_sub(1).map_or(leaf, |below| issuers[below].certificate);
        if let Err(refusal) = check_link(child, *issuer, now) {
            return refusal;
        }
    }
    let problem = match error {
        webpki::Error::PathLenConstraintViolated => "is longer than an issuer's pathlen allows",
        webpki::Error::NameConstraintViolation => {
            "breaks an issuer's name constraints, or they are on something other than host names \
             and IP addresses, which is not supported"
        }
        other => &format!("is not valid: {other}"),
    };
    Refusal::new(Cause::Unacceptable, format!("the chain of {} {problem}", leaf.subject))
}

fn check_link(child: &Certificate, issuer: Issuer, now: UnixTime) -> Result<(), Refusal> {
    let Issuer { certificate: authority, is_listed } = issuer;
    let (subject, name) = (&child.subject, &authority.subject);
    check_authority_key(authority)?;
    signature::check_issuer(child, authority).map_err(|failure| match failure {
        Failure::Wrong => {
            let text = format!("{subject} was signed by another key than that of {name}");
            Refusal::new(Cause::Untrusted, text)
        }
        Failure::Unsupported => {
            let algorithm = oid_name(&child.signature_algorithm.oid);
            let text = format!(
                "{subject} is signed with {algorithm}, which is too weak or not supported with \
                 the key of {name}; sign it with SHA-256"
            );
            Refusal::new(Cause::Unacceptable, text)
        }
    })?;
    if !authority.is_authority {
        let text = format!(
            "{subject} was issued by {name}, which may not sign certificates: that needs CA:TRUE, \
             and keyCertSign if it has a key usage"
        );
        return Err(Refusal::new(Cause::Unacceptable, text));
    }
    check_dates(authority, now)?;
    if is_listed { Ok(()) } else { check_extensions(authority) }
}

fn check_extensions(certificate: &Certificate) -> Result<(), Refusal> {
    let mut critical = certificate.extensions.iter().filter(|it| it.is_critical).map(|it| &it.oid);
    let Some(oid) = critical.find(|it| !UNDERSTOOD.contains(it) && !POLICIES.contains(it)) else {
        return Ok(());
    };
    let (subject, name) = (&certificate.subject, oid_name(oid));
    let text = format!("{subject} has the critical extension {name}, which is not supported");
    Err(Refusal::new(Cause::Unacceptable, text))
}
