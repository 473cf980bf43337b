//! The certificates that are listed as trusted, and whether a chain leads to one of them.

use rustls::pki_types::{SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::certificate::Certificate;
use super::refusal::{self, Refusal};
use super::signature::{self, Failure};
use super::stand_in::{Signatures, StandIn};

/// The most issuers that are followed above a certificate, a little more than webpki follows.
const MAX_ISSUERS: usize = 8;

/// The side of a connection that presents a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Server,
    Client,
}

#[derive(Debug, Default)]
pub(super) struct Authorities {
    listed: Vec<Listed>,
}

#[derive(Debug)]
struct Listed {
    certificate: Certificate,
    /// Only if it may sign others.
    anchor: Option<TrustAnchor<'static>>,
}

/// A certificate that seems to have signed another.
#[derive(Clone, Copy)]
pub(super) struct Issuer<'a> {
    pub(super) certificate: &'a Certificate,
    pub(super) is_listed: bool,
}

impl Authorities {
    pub(super) fn new(certificates: Vec<Certificate>) -> Authorities {
        let listed = certificates.into_iter().map(|certificate| {
            let stand_in = StandIn::of_issuer(&certificate).der();
            let anchor = webpki::anchor_from_trusted_cert(&stand_in).ok().map(|it| it.to_owned());
            Listed { anchor: anchor.filter(|_| certificate.is_authority), certificate }
        });
        Authorities { listed: listed.collect() }
    }

    pub(super) fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.listed.iter().map(|it| &it.certificate)
    }

    /// Decides whether a peer that holds the key of `leaf` is trusted.
    pub(super) fn verify(
        &self,
        leaf: &Certificate,
        intermediates: &[Certificate],
        side: Side,
        now: UnixTime,
    ) -> Result<(), Refusal> {
        refusal::check_key(leaf)?;
        refusal::check_dates(leaf, now)?;
        if self.certificates().any(|it| it.der == leaf.der) {
            return Ok(());
        }
        self.validate_path(leaf, intermediates, side, now).map_err(|error| {
            refusal::diagnose(error, leaf, &self.issuers(leaf, intermediates, now), side, now)
        })
    }

    fn validate_path(
        &self,
        leaf: &Certificate,
        intermediates: &[Certificate],
        side: Side,
        now: UnixTime,
    ) -> Result<(), webpki::Error> {
        let mut stand_ins = vec![StandIn::of_leaf(leaf)];
        stand_ins.extend(intermediates.iter().filter(|it| it.is_authority).map(StandIn::of_issuer));
        let chain = Vec::from_iter(stand_ins.iter().map(StandIn::der));
        let signatures = Signatures::for_each_key_type(&stand_ins);
        let algorithms =
            Vec::from_iter(signatures.iter().map(|it| it as &dyn SignatureVerificationAlgorithm));

        // webpki knows of an anchor neither its dates nor its limit on the path's length.
        let current = || self.listed.iter().filter(|it| it.certificate.is_current(now));
        let anchors = Vec::from_iter(current().filter_map(|it| it.anchor.clone()));
        let check_len = |path: &VerifiedPath| {
            let len = path.intermediate_certificates().filter(|it| it.subject() != it.issuer());
            let len = len.count();
            current()
                .filter(|it| it.anchor.as_ref() == Some(path.anchor()))
                .any(|it| it.certificate.max_path_len.is_none_or(|max| len <= max as usize))
                .then_some(())
                .ok_or(webpki::Error::PathLenConstraintViolated)
        };
        let usage = match side {
            Side::Server => KeyUsage::server_auth(),
            Side::Client => KeyUsage::client_auth(),
        };
        EndEntityCert::try_from(&chain[0])?
            .verify_for_usage(
                &algorithms,
                &anchors,
                &chain[1..],
                now,
                usage,
                None,
                Some(&check_len),
            )
            .map(drop)
    }

    /// The likeliest issuer of `leaf`, then that of the issuer, and so on. This proves nothing: it
    /// serves to complete our own chain, and to word a refusal.
    pub(super) fn issuers<'a>(
        &'a self,
        leaf: &Certificate,
        intermediates: &'a [Certificate],
        now: UnixTime,
    ) -> Vec<Issuer<'a>> {
        let mut issuers: Vec<Issuer> = Vec::new();
        while issuers.len() < MAX_ISSUERS {
            let child = issuers.last().map_or(leaf, |it| it.certificate);
            let listed = self.certificates().map(|it| Issuer { certificate: it, is_listed: true });
            let sent = intermediates.iter().map(|it| Issuer { certificate: it, is_listed: false });
            let is_new = |candidate: &Certificate| {
                candidate.der != leaf.der
                    && issuers.iter().all(|it| it.certificate.der != candidate.der)
            };
            // Signatures are checked only with listed keys, which a peer cannot make costly.
            let rank = |&Issuer { certificate, is_listed }: &Issuer| {
                let is_wrong =
                    is_listed && signature::check_issuer(child, certificate) == Err(Failure::Wrong);
                (is_wrong, !certificate.is_current(now), !is_listed, !certificate.is_self_issued())
            };
            let candidates = (listed.chain(sent))
                .filter(|it| it.certificate.subject == child.issuer && is_new(it.certificate));
            let Some(issuer) = candidates.min_by_key(rank) else { break };
            issuers.push(issuer);
            if issuer.certificate.is_self_issued() {
                break;
            }
        }
        issuers
    }

    /// The listed intermediates that a peer which trusts only the root needs besides those given.
    pub(super) fn missing_intermediates(
        &self,
        leaf: &Certificate,
        intermediates: &[Certificate],
        now: UnixTime,
    ) -> Vec<Certificate> {
        let (mut child, mut missing) = (leaf, Vec::new());
        for Issuer { certificate, .. } in self.issuers(leaf, intermediates, now) {
            if certificate.is_self_issued()
                || !certificate.is_current(now)
                || signature::check_issuer(child, certificate) == Err(Failure::Wrong)
            {
                break;
            }
            if intermediates.iter().all(|it| it.der != certificate.der) {
                missing.push(certificate.clone());
            }
            child = certificate;
        }
        missing
    }
}
