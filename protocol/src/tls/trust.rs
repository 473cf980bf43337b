//! Decides whether a peer's certificate is good.
//!
//! The chain is checked by rustls. Three things differ from the web's rules, so that certificates
//! made for Redis work: the host name is checked only on request; a certificate that is itself
//! listed as trusted is good, though it calls itself an authority; and so is one of version 1,
//! which `openssl x509 -req` makes when given no extensions, if a listed authority signed it.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, TrustAnchor, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, RootCertStore, SignatureScheme,
};

use super::certificate::{Outline, PublicKey};
use super::{ClientAuth, Error, Options};

type Verdict<T> = Result<T, rustls::Error>;

#[derive(Clone, Debug)]
pub(super) struct Trust {
    listed: Vec<CertificateDer<'static>>,
    /// The listed certificates that may sign others, and the Unix times at which they are valid.
    authorities: Vec<(TrustAnchor<'static>, RangeInclusive<u64>)>,
    provider: Arc<CryptoProvider>,
    client_auth: ClientAuth,
    checks_names: bool,
}

impl Trust {
    pub(super) fn new(
        listed: Vec<CertificateDer<'static>>,
        options: &Options,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Trust, Error> {
        if !listed.iter().any(|certificate| Outline::parse(certificate).is_some()) {
            return Err(Error::new("tls-ca-cert-file", "none of its certificates can be used"));
        }
        let authority = |certificate: &CertificateDer| {
            let outline = Outline::parse(certificate).filter(|outline| outline.is_authority)?;
            let mut alone = RootCertStore::empty();
            alone.add(certificate.clone()).ok()?;
            Some((alone.roots.pop()?, outline.not_before..=outline.not_after))
        };
        let authorities = listed.iter().filter_map(authority).collect();
        Ok(Trust {
            listed,
            authorities,
            provider: provider.clone(),
            client_auth: options.client_auth,
            checks_names: options.checks_names,
        })
    }

    pub(super) fn insisting(self) -> Trust {
        Trust { client_auth: ClientAuth::Required, ..self }
    }

    fn algorithms(&self) -> &WebPkiSupportedAlgorithms {
        &self.provider.signature_verification_algorithms
    }

    /// rustls takes an authority on trust, and would not see that it has expired.
    fn roots(&self, now: UnixTime) -> RootCertStore {
        let current = self.authorities.iter().filter(|(_, times)| times.contains(&now.as_secs()));
        current.map(|(anchor, _)| anchor.clone()).collect()
    }

    /// The verdict on a certificate that is listed or of version 1, and `None` for any other.
    fn judge_special(&self, certificate: &CertificateDer, now: UnixTime) -> Option<Verdict<()>> {
        let outline = Outline::parse(certificate)?;
        let is_listed = self.listed.contains(certificate);
        if !is_listed && !outline.is_version_1 {
            return None;
        }
        let problem =
            if !is_listed && !self.roots(now).roots.iter().any(|it| self.issued(it, &outline)) {
                CertificateError::UnknownIssuer
            } else if now.as_secs() < outline.not_before {
                CertificateError::NotValidYet
            } else if now.as_secs() > outline.not_after {
                CertificateError::Expired
            } else {
                return Some(Ok(()));
            };
        Some(Err(problem.into()))
    }

    fn issued(&self, root: &TrustAnchor, outline: &Outline) -> bool {
        let algorithms = (self.algorithms().all.iter())
            .filter(|it| *it.signature_alg_id() == *outline.signature_algorithm);
        *root.subject == *outline.issuer
            && root.name_constraints.is_none()
            && PublicKey::parse(&root.subject_public_key_info)
                .is_some_and(|key| has_signed(&key, algorithms, outline.signed, outline.signature))
    }

    fn check_tls12(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        proof: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let Some(outline) = Outline::parse(certificate).filter(|it| it.is_version_1) else {
            return crypto::verify_tls12_signature(message, certificate, proof, self.algorithms());
        };
        let schemes =
            self.algorithms().mapping.iter().filter(|(scheme, _)| *scheme == proof.scheme);
        let algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        has_signed(&outline.public_key, algorithms, message, proof.signature())
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn check_tls13(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        proof: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let Some(outline) = Outline::parse(certificate).filter(|it| it.is_version_1) else {
            return crypto::verify_tls13_signature(message, certificate, proof, self.algorithms());
        };
        let key = outline.public_key_info.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, proof, self.algorithms())
    }
}

fn has_signed<'a>(
    key: &PublicKey,
    algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    algorithms
        .filter(|algorithm| *algorithm.public_key_alg_id() == *key.algorithm)
        .any(|algorithm| algorithm.verify_signature(key.bits, message, signature).is_ok())
}

/// The methods that a verifier of either side has: the proof that the peer holds the key.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            proof: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            self.check_tls12(message, certificate, proof)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            proof: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            self.check_tls13(message, certificate, proof)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms().supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        let (parsed, all) = (ParsedCertificate::try_from(certificate), self.algorithms().all);
        let parsed = parsed.as_ref().map_err(Clone::clone);
        self.judge_special(certificate, now).unwrap_or_else(|| {
            let leaf = parsed.clone()?;
            verify_server_cert_signed_by_trust_anchor(
                leaf,
                &self.roots(now),
                intermediates,
                now,
                all,
            )
        })?;
        if self.checks_names {
            verify_server_name(parsed.map_err(|_| CertificateError::NotValidForName)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        self.client_auth == ClientAuth::Required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        match self.judge_special(certificate, now) {
            Some(verdict) => verdict.map(|()| ClientCertVerified::assertion()),
            None => {
                let (roots, provider) = (self.roots(now).into(), self.provider.clone());
                let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider).build();
                let verifier = verifier.map_err(|_| CertificateError::UnknownIssuer)?;
                verifier.verify_client_cert(certificate, intermediates, now)
            }
        }
    }

    signature_checks!();
}
