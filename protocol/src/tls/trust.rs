//! Answers rustls's questions about a peer: is its certificate good, and does it hold the key?
//!
//! As in Redis, the host name is checked only on request.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, SignatureScheme, crypto};

use super::authorities::{Authorities, Side};
use super::certificate::Certificate;
use super::refusal::{Cause, Refusal};
use super::stand_in::StandIn;
use super::{ClientAuth, Options, rsa_pss, signature};

/// Further certificates that a peer sends are passed over.
const MAX_INTERMEDIATES: usize = 32;

type Verdict<T> = Result<T, rustls::Error>;

#[derive(Clone, Debug)]
pub(super) struct Trust {
    authorities: Arc<Authorities>,
    client_auth: ClientAuth,
    checks_names: bool,
}

impl Trust {
    pub(super) fn new(authorities: Arc<Authorities>, options: &Options) -> Trust {
        Trust { authorities, client_auth: options.client_auth, checks_names: options.checks_names }
    }

    pub(super) fn insisting(self) -> Trust {
        Trust { client_auth: ClientAuth::Required, ..self }
    }

    fn verify(
        &self,
        leaf: &Certificate,
        intermediates: &[CertificateDer],
        side: Side,
        now: UnixTime,
    ) -> Verdict<()> {
        let intermediates = intermediates.iter().take(MAX_INTERMEDIATES);
        let intermediates = Vec::from_iter(intermediates.filter_map(Certificate::parse));
        self.authorities.verify(leaf, &intermediates, side, now).map_err(Refusal::raise)
    }
}

fn parse(der: &CertificateDer) -> Verdict<Certificate> {
    Certificate::parse(der)
        .ok_or_else(|| Refusal::new(Cause::Unacceptable, "it is malformed").raise())
}

fn check_proof(
    message: &[u8],
    leaf: &Certificate,
    proof: &DigitallySignedStruct,
) -> Verdict<HandshakeSignatureValid> {
    signature::has_signed(&leaf.key, proof.scheme, message, proof.signature())
        .then(HandshakeSignatureValid::assertion)
        .ok_or(CertificateError::BadSignature.into())
}

/// The methods that a verifier of either side has: the proof that the peer holds the key.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer,
            proof: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            check_proof(message, &parse(leaf)?, proof)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer,
            proof: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            let leaf = parse(leaf)?;
            if rsa_pss::is_key(&leaf.key) {
                return check_proof(message, &leaf, proof);
            }
            let key = leaf.key.info.into();
            crypto::verify_tls13_signature_with_raw_key(message, &key, proof, &signature::OF_RUSTLS)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            signature::schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        let leaf = parse(leaf)?;
        self.verify(&leaf, intermediates, Side::Server, now)?;
        if self.checks_names {
            let stand_in = StandIn::of_leaf(&leaf).der();
            verify_server_name(&ParsedCertificate::try_from(&stand_in)?, name)?;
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
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.verify(&parse(leaf)?, intermediates, Side::Client, now)?;
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}
