//! `cluster-secret`: each end of a bus link proves that it knows it, before any packet.
//!
//! ```text
//! caller → MAGIC, nonce      callee → nonce      caller → proof      callee → proof
//! ```
//!
//! A proof is the HMAC-SHA256 of the prover's role and both nonces, so it can be neither replayed
//! nor reflected. The callee proves itself last, so a stranger who calls gets nothing to try
//! guesses on.

use std::rc::Rc;

use aws_lc_rs::hmac;
use slotmesh_config::NodeSettings;
use slotmesh_host::random;

/// No packet begins with its first byte.
const MAGIC: &[u8; 8] = b"SMkey001";
const NONCE_BYTES: usize = 32;
const PROOF_BYTES: usize = 32;

/// A secret, or `None` for a link without the exchange.
type Secret = Option<Rc<str>>;

/// What this node presents, and what it accepts.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Secrets {
    own: Secret,
    also: Secret,
    is_required: bool,
}

impl Secrets {
    pub(super) fn of(settings: &NodeSettings) -> Secrets {
        let own = settings.cluster_secret.as_deref().map(Rc::from);
        let is_required = own.is_some() && settings.cluster_secret_required;
        Secrets { own, also: settings.cluster_secret_also.as_deref().map(Rc::from), is_required }
    }

    /// Whether strangers are kept out.
    pub(super) fn is_required(&self) -> bool {
        self.is_required
    }

    fn accept(&self, secret: &Secret) -> bool {
        if secret.is_none() { !self.is_required } else { [&self.own, &self.also].contains(&secret) }
    }
}

/// Why a link is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("the peer gave no cluster-secret, and this node requires one")]
    Missing,
    #[error("the peer has a cluster-secret, and this node has none")]
    Unexpected,
    #[error("the peer has another cluster-secret")]
    Wrong,
    #[error("the peer did not take this node's cluster-secret")]
    TurnedDown,
    #[error("no random bytes could be had for the cluster-secret exchange")]
    NoRandomness,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaiting {
    Greeting,
    CalleeNonce,
    CallerProof,
    CalleeProof,
}

/// The way into a link. It does no I/O.
pub(super) enum Gate {
    Open(Secret),
    Shut(Box<Exchange>),
}

pub(super) struct Exchange {
    secrets: Secrets,
    awaiting: Awaiting,
    /// The caller's, then the callee's.
    nonces: Vec<u8>,
    /// Less than one message.
    heard: Vec<u8>,
}

impl Gate {
    /// For a link that this node opens. What is to be sent is added to `out`.
    pub(super) fn of_caller(secrets: &Secrets, out: &mut Vec<u8>) -> Result<Gate, Mismatch> {
        if secrets.own.is_none() {
            return Ok(Gate::Open(None));
        }
        let nonce = nonce()?;
        out.extend([&MAGIC[..], &nonce].concat());
        Ok(Gate::shut(secrets, Awaiting::CalleeNonce, nonce.into()))
    }

    pub(super) fn of_callee(secrets: &Secrets) -> Gate {
        Gate::shut(secrets, Awaiting::Greeting, Vec::new())
    }

    fn shut(secrets: &Secrets, awaiting: Awaiting, nonces: Vec<u8>) -> Gate {
        let secrets = secrets.clone();
        Gate::Shut(Box::new(Exchange { secrets, awaiting, nonces, heard: Vec::new() }))
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self, Gate::Open(_))
    }

    /// Whether the link may stay once the node has these secrets.
    pub(super) fn suits(&self, secrets: &Secrets) -> bool {
        match self {
            Gate::Open(secret) => secrets.accept(secret),
            Gate::Shut(exchange) => exchange.secrets == *secrets,
        }
    }

    /// What it means if the peer hangs up now.
    pub(super) fn on_end(&self) -> Option<Mismatch> {
        let Gate::Shut(exchange) = self else { return None };
        let is_caller = matches!(exchange.awaiting, Awaiting::CalleeNonce | Awaiting::CalleeProof);
        is_caller.then_some(Mismatch::TurnedDown)
    }

    /// Takes the bytes of the exchange off the front of `input`, and gives the rest.
    pub(super) fn pass<'a>(
        &mut self,
        mut input: &'a [u8],
        out: &mut Vec<u8>,
    ) -> Result<&'a [u8], Mismatch> {
        while let Gate::Shut(exchange) = self
            && !input.is_empty()
        {
            if let Some(secret) = exchange.hear(&mut input, out)? {
                *self = Gate::Open(secret);
            }
        }
        Ok(input)
    }
}

impl Exchange {
    /// Reads up to one message. Gives the link's secret once the exchange is over.
    fn hear(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> Result<Option<Secret>, Mismatch> {
        let wanted = match self.awaiting {
            Awaiting::Greeting if self.heard.is_empty() && input[0] != MAGIC[0] => {
                return if self.secrets.is_required {
                    Err(Mismatch::Missing)
                } else {
                    Ok(Some(None))
                };
            }
            Awaiting::Greeting => MAGIC.len() + NONCE_BYTES,
            Awaiting::CalleeNonce => NONCE_BYTES,
            Awaiting::CallerProof | Awaiting::CalleeProof => PROOF_BYTES,
        };
        let (part, rest) = input.split_at(input.len().min(wanted - self.heard.len()));
        self.heard.extend(part);
        *input = rest;
        if self.heard.len() < wanted {
            return Ok(None);
        }
        let message = std::mem::take(&mut self.heard);
        self.answer(&message, out)
    }

    fn answer(&mut self, message: &[u8], out: &mut Vec<u8>) -> Result<Option<Secret>, Mismatch> {
        let Secrets { own, also, .. } = &self.secrets;
        match self.awaiting {
            Awaiting::Greeting => {
                let theirs = message.strip_prefix(MAGIC).ok_or(Mismatch::Missing)?;
                own.as_ref().or(also.as_ref()).ok_or(Mismatch::Unexpected)?;
                self.nonces = [theirs, &nonce()?].concat();
                out.extend(&self.nonces[NONCE_BYTES..]);
                self.awaiting = Awaiting::CallerProof;
                Ok(None)
            }
            Awaiting::CalleeNonce => {
                self.nonces.extend(message);
                own.iter().for_each(|secret| self.prove(secret, b"caller", out));
                self.awaiting = Awaiting::CalleeProof;
                Ok(None)
            }
            Awaiting::CallerProof => {
                let secret = own.iter().chain(also).find(|it| self.verify(it, b"caller", message));
                self.prove(secret.ok_or(Mismatch::Wrong)?, b"callee", out);
                Ok(Some(secret.cloned()))
            }
            Awaiting::CalleeProof => {
                let secret = own.as_ref().filter(|it| self.verify(it, b"callee", message));
                Ok(Some(Some(secret.ok_or(Mismatch::Wrong)?.clone())))
            }
        }
    }

    fn prove(&self, secret: &str, role: &[u8], out: &mut Vec<u8>) {
        out.extend(hmac::sign(&key(secret), &self.statement(role)).as_ref());
    }

    /// In constant time.
    fn verify(&self, secret: &str, role: &[u8], proof: &[u8]) -> bool {
        hmac::verify(&key(secret), &self.statement(role), proof).is_ok()
    }

    fn statement(&self, role: &[u8]) -> Vec<u8> {
        [&MAGIC[..], role, &self.nonces].concat()
    }
}

fn key(secret: &str) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())
}

fn nonce() -> Result<[u8; NONCE_BYTES], Mismatch> {
    let mut nonce = [0; NONCE_BYTES];
    random::fill(&mut nonce).map_err(|_| Mismatch::NoRandomness)?;
    Ok(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(own: &str, also: &str) -> Secrets {
        let secret = |text: &str| (!text.is_empty()).then(|| text.into());
        Secrets { own: secret(own), also: secret(also), is_required: !own.is_empty() }
    }

    /// Feeds a gate byte by byte, and gives its answer.
    fn feed(gate: &mut Gate, bytes: &[u8]) -> Result<Vec<u8>, Mismatch> {
        let mut out = Vec::new();
        bytes.chunks(1).try_for_each(|byte| gate.pass(byte, &mut out).map(drop))?;
        Ok(out)
    }

    /// All that the caller sent.
    fn meet(caller: &Secrets, callee: &Secrets) -> Result<Vec<u8>, Mismatch> {
        let mut greeting = Vec::new();
        let mut gates = (Gate::of_caller(caller, &mut greeting)?, Gate::of_callee(callee));
        let proof = feed(&mut gates.0, &feed(&mut gates.1, &greeting)?)?;
        feed(&mut gates.0, &feed(&mut gates.1, &proof)?)?;
        assert_eq!(gates.1.pass(b"RCmb", &mut Vec::new())?, b"RCmb");
        assert!(gates.0.is_open() && gates.1.is_open());
        Ok([greeting, proof].concat())
    }

    #[test]
    fn a_caller_gets_in_with_either_of_the_callees_secrets() {
        for (own, callee) in
            [("a", ["a", ""]), ("b", ["a", "b"]), ("b", ["", "b"]), ("", ["", "b"])]
        {
            assert!(meet(&secrets(own, ""), &secrets(callee[0], callee[1])).is_ok());
        }
        assert_eq!(meet(&secrets("b", "a"), &secrets("a", "")), Err(Mismatch::Wrong));
        assert_eq!(meet(&secrets("", "a"), &secrets("a", "")), Err(Mismatch::Missing));
        assert_eq!(meet(&secrets("a", ""), &secrets("", "")), Err(Mismatch::Unexpected));
    }

    #[test]
    fn a_proof_can_be_neither_replayed_nor_reflected() {
        let both = secrets("a", "");
        let recording = meet(&both, &both).unwrap();
        assert_eq!(feed(&mut Gate::of_callee(&both), &recording), Err(Mismatch::Wrong));
        let mut caller = Gate::of_caller(&both, &mut Vec::new()).unwrap();
        let proof = feed(&mut caller, &[7; NONCE_BYTES]).unwrap();
        assert_eq!(feed(&mut caller, &proof), Err(Mismatch::Wrong));
    }
}
