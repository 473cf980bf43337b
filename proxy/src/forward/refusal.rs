//! Tells the errors that mean "nothing was applied, try again" from those meant for the client.

use slotmesh_protocol::link::{BACKED_UP, TRY_AGAIN};
use slotmesh_protocol::topology::Address;

use super::{Effect, Plan, Script, Target};

/// A script can write and then return any error, so elsewhere only these very texts count.
const SERVER_TEXTS: [&str; 6] = [
    "TRYAGAIN Multiple keys request during rehashing of slot",
    "CLUSTERDOWN The cluster is down",
    "CLUSTERDOWN Hash slot not served",
    "LOADING Redis is loading the dataset in memory",
    "LOADING Valkey is loading the dataset in memory",
    "MASTERDOWN Link with MASTER is down",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Another node owns the slot. The address is missing if the node does not know it.
    Moved(Option<Address>),
    /// The keys have gone ahead to the node that is importing the slot.
    Ask(Option<Address>),
    /// Only some of the keys have.
    KeysApart,
    /// The node is well, but has large replies for this client that must be read first.
    BackedUp,
    /// The node cannot serve it now.
    Unavailable,
}

impl Refusal {
    /// The refusal that a reply to a call is, if it is one.
    pub(crate) fn read(reply: &[u8], plan: &Plan) -> Option<Refusal> {
        let message = str::from_utf8(reply.strip_prefix(b"-")?.strip_suffix(b"\r\n")?).ok()?;
        let (code, rest) = message.split_once(' ')?;
        let is_script = plan.script.is_some();
        if let "MOVED" | "ASK" = code {
            let (slot, address) = rest.split_once(' ')?;
            let is_other_slot =
                matches!(plan.target, Target::Slot(ours) if ours.to_string() != slot);
            if (is_script && is_other_slot) || address.contains(' ') {
                return None;
            }
            let address = Address::parse(address.strip_prefix('?').unwrap_or(address));
            return Some(if code == "ASK" {
                Refusal::Ask(address)
            } else {
                Refusal::Moved(address)
            });
        }
        let is_servers = match plan.script {
            None => true,
            Some(Script::OnMeshLink) => message.starts_with(TRY_AGAIN),
            Some(Script::OnPlainLink) => SERVER_TEXTS.iter().any(|text| message.starts_with(text)),
        };
        match code {
            _ if !is_servers => None,
            "TRYAGAIN" if message.strip_prefix(TRY_AGAIN) == Some(BACKED_UP) => {
                Some(Refusal::BackedUp)
            }
            "TRYAGAIN" if rest.starts_with("Multiple keys") => Some(Refusal::KeysApart),
            "TRYAGAIN" | "CLUSTERDOWN" | "LOADING" | "MASTERDOWN" => Some(Refusal::Unavailable),
            "READONLY" if !rest.contains("script") => Some(Refusal::Unavailable),
            "UNBLOCKED" if rest.contains("state changed") => Some(Refusal::Unavailable),
            "UNKNOWN" if plan.effect == Effect::Read => Some(Refusal::Unavailable),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routes::HUB;

    fn read(message: &str, effect: Effect) -> Option<Refusal> {
        Refusal::read(format!("-{message}\r\n").as_bytes(), &Plan::to_slot(HUB, effect))
    }

    #[test]
    fn redirections_name_their_node() {
        let address = |text| Address::parse(text);
        assert_eq!(
            read("MOVED 0 ::1:70", Effect::Write),
            Some(Refusal::Moved(address("[::1]:70")))
        );
        assert_eq!(read("ASK 0 ?:70", Effect::Write), Some(Refusal::Ask(address(":70"))));
    }

    #[test]
    fn a_script_is_not_run_again_for_an_error_of_its_own() {
        let is_refusal = |message: &str, script| {
            let plan = Plan { script: Some(script), ..Plan::to_slot(HUB, Effect::Read) };
            Refusal::read(format!("-{message}\r\n").as_bytes(), &plan).is_some()
        };
        for own in ["TRYAGAIN later", "MOVED 7 a:1", "MOVED 0 to x", "LOADING it", "UNKNOWN user"] {
            assert!(!is_refusal(own, Script::OnPlainLink), "{own}");
        }
        assert!(is_refusal("CLUSTERDOWN The cluster is down", Script::OnPlainLink));
        assert!(!is_refusal("CLUSTERDOWN The cluster is down", Script::OnMeshLink));
        assert!(is_refusal("TRYAGAIN mesh: CLUSTERDOWN The cluster is down", Script::OnMeshLink));
    }

    #[test]
    fn only_a_read_is_repeated_after_an_unknown_outcome() {
        assert!(read("UNKNOWN a node died", Effect::Read).is_some());
        assert!(read("UNKNOWN a node died", Effect::Write).is_none());
        assert!(read("UNBLOCKED client unblocked via CLIENT UNBLOCK", Effect::Blocking).is_none());
    }
}
