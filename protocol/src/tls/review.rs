//! Foresees the handshakes that will fail although the files can be loaded.
//!
//! A process judges its own certificates as it would judge a peer's. What its peers trust is not
//! known, so an issuer that it does not list is a sure failure only among members of a cluster.

use rustls::pki_types::UnixTime;
use rustls::version::TLS13;

use super::authorities::Side;
use super::files::{Files, Identity};
use super::refusal::{self, Cause, Refusal};
use super::{ClientAuth, Error, Options, Peers, signature};

/// Something that makes handshakes fail.
#[derive(Debug)]
pub struct Finding {
    pub problem: Error,
    /// Whether they fail with every peer that checks certificates, and not only with some.
    pub is_certain: bool,
}

pub(super) fn findings(options: &Options, peers: Peers, files: &Files) -> Vec<Finding> {
    let mut review = Review { options, peers, files, now: UnixTime::now(), findings: Vec::new() };
    review.authorities();
    if let Some(identity) = files.server(options) {
        review.identity(identity, Side::Server);
    }
    if let Some(identity) = files.client(options) {
        review.identity(identity, Side::Client);
    }
    review.findings
}

struct Review<'a> {
    options: &'a Options,
    peers: Peers,
    files: &'a Files,
    now: UnixTime,
    findings: Vec<Finding>,
}

impl Review<'_> {
    /// One certificate often serves both sides, and then its problem is told once.
    fn note(&mut self, problem: Error, is_certain: bool) {
        match self.findings.iter_mut().find(|it| it.problem == problem) {
            Some(known) => known.is_certain |= is_certain,
            None => self.findings.push(Finding { problem, is_certain }),
        }
    }

    fn authorities(&mut self) {
        let (options, files, now) = (self.options, self.files, self.now);
        files.unread.iter().for_each(|problem| self.note(problem.clone(), false));
        if !options.checks_peers() {
            return;
        }
        let setting = options.authorities_setting();
        let listed = || files.authorities.certificates();
        let problem =
            |it| refusal::check_authority_key(it).and(refusal::check_dates(it, now)).err();
        match listed().map(problem).collect::<Option<Vec<_>>>().as_deref() {
            Some([first, ..]) => {
                let text = format!("none of its certificates can be used: {}", first.text);
                let is_needed = options.connects || options.client_auth == ClientAuth::Required;
                self.note(Error::new(setting, text), is_needed);
            }
            // Bundles commonly keep authorities that have expired.
            _ => (listed().filter_map(|it| refusal::check_authority_key(it).err()))
                .for_each(|refusal| self.note(Error::new(setting, refusal.text), false)),
        }
    }

    fn identity(&mut self, identity: &Identity, side: Side) {
        let Identity { leaf, intermediates, .. } = identity;
        if let Err(refusal) = self.files.authorities.verify(leaf, intermediates, side, self.now)
            && let Some(is_certain) = self.certainty(&refusal, identity, side)
        {
            let text = match refusal.cause {
                Cause::Untrusted => format!(
                    "a peer with the same {} would refuse it: {}",
                    self.options.authorities_setting(),
                    refusal.text
                ),
                _ => refusal.text,
            };
            self.note(identity.error(&text), is_certain);
        }
        let now = self.now;
        for refusal in intermediates.iter().filter_map(|it| refusal::check_dates(it, now).err()) {
            self.note(identity.error(&refusal.text), false);
        }
        if !leaf.may_sign_handshakes {
            let name = &leaf.subject;
            let text =
                format!("the key usage of {name} lacks digitalSignature, which peers may want");
            self.note(identity.error(&text), false);
        }
        self.versions(identity, side);
        let is_dialled_by_address = side == Side::Server && self.peers == Peers::Members;
        if is_dialled_by_address && self.options.checks_names && !leaf.names_an_address() {
            let text = format!(
                "tls-check-names is on and members are dialled by IP address, but {} has none \
                 among its subject alternative names",
                leaf.subject
            );
            self.note(identity.error(&text), true);
        }
    }

    /// Whether peers are sure to refuse as this process would. `None` if there is no reason to
    /// think that they will.
    fn certainty(&self, refusal: &Refusal, identity: &Identity, side: Side) -> Option<bool> {
        let (options, leaf) = (self.options, &identity.leaf);
        match (refusal.cause, side) {
            // Members with self-signed certificates may each list only those of the others.
            (Cause::Untrusted, _) if self.peers == Peers::Members => {
                Some(signature::check_issuer(leaf, leaf).is_err())
            }
            // The authorities of clients are often others than that of the server.
            (Cause::Untrusted, Side::Server) => None,
            (Cause::Untrusted, Side::Client) => Some(false),
            (Cause::Purpose, Side::Server) => Some(true),
            (_, Side::Server) => Some(options.checks_peers() || !leaf.is_current(self.now)),
            (_, Side::Client) => Some(self.is_needed_as_client()),
        }
    }

    /// A server's certificate is also offered to servers, which may never ask for it.
    fn is_needed_as_client(&self) -> bool {
        let options = self.options;
        match self.peers {
            _ if options.client_cert_file.is_some() || !options.serves => true,
            Peers::Members => true,
            Peers::Alike => options.client_auth != ClientAuth::No,
            Peers::Others => false,
        }
    }

    /// In TLS 1.2 a cipher suite is for one type of key, and newer types have none.
    fn versions(&mut self, identity: &Identity, side: Side) {
        if self.files.versions.contains(&&TLS13) {
            return;
        }
        let algorithm = identity.key.algorithm();
        let has_suite = |suites: &[rustls::SupportedCipherSuite]| {
            suites
                .iter()
                .any(|it| it.tls13().is_none() && it.usable_for_signature_algorithm(algorithm))
        };
        if !has_suite(rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES) {
            let text = "its type of key needs TLS 1.3, which tls-protocols leaves out";
            self.note(identity.error(text), side == Side::Server || self.is_needed_as_client());
        } else if side == Side::Server && !has_suite(&self.files.provider.cipher_suites) {
            let text = format!(
                "none of them is for the {algorithm:?} key in tls-key-file, and tls-protocols \
                 leaves out TLS 1.3"
            );
            self.note(Error::new("tls-ciphers", text), true);
        }
    }
}
