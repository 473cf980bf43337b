//! Keeps what each proxy last said of itself, so that a dashboard finds proxies through the nodes.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use slotmesh_commands::{CommandResult, Error};

use crate::dispatch::Call;
use crate::node::Node;

const MAX_PROXIES: usize = 1024;
const MAX_REPORT_BYTES: usize = 2048;
const KEPT_FOR: Duration = Duration::from_secs(60);

/// By where a proxy connects from, and where it listens.
#[derive(Default)]
pub(super) struct Proxies(BTreeMap<(IpAddr, SocketAddr), Heard>);

/// When, and what.
type Heard = (Instant, Box<[u8]>);

impl Proxies {
    fn forget_silent(&mut self, now: Instant) {
        self.0.retain(|_, (heard, _)| now < *heard + KEPT_FOR);
    }
}

/// `MESH PROXY listen-address report`
pub(super) fn announce(node: &mut Node, call: &mut Call) -> CommandResult {
    let listen = str::from_utf8(call.args.bytes()?).ok().and_then(|it| it.parse().ok());
    let listen = listen.ok_or(Error::new("ERR a proxy's address must be IP:PORT"))?;
    let report = call.args.bytes()?;
    if report.len() > MAX_REPORT_BYTES {
        return Err(Error::text(format!("ERR a report is at most {MAX_REPORT_BYTES} bytes")));
    }
    let peer = node.clients[call.caller.client].peer;
    let key = (peer.map_or(Ipv4Addr::LOCALHOST.into(), |it| it.ip().to_canonical()), listen);
    let (proxies, now) = (&mut node.insight.proxies, node.clock.now());
    if !proxies.0.contains_key(&key) {
        proxies.forget_silent(now);
        if proxies.0.len() >= MAX_PROXIES {
            return Err(Error::text(format!("ERR {MAX_PROXIES} proxies are known already")));
        }
    }
    proxies.0.insert(key, (now, report.into()));
    call.reply.ok();
    Ok(())
}

/// `MESH PROXIES`: each one's IP, listen address, milliseconds of silence and report.
pub(super) fn report(node: &mut Node, call: &mut Call) -> CommandResult {
    let (proxies, now) = (&mut node.insight.proxies, node.clock.now());
    proxies.forget_silent(now);
    call.reply.array(proxies.0.len());
    for ((ip, listen), (heard, report)) in &proxies.0 {
        call.reply.array(4);
        call.reply.bulk(ip.to_string());
        call.reply.bulk(listen.to_string());
        call.reply.count(now.saturating_duration_since(*heard).as_millis() as usize);
        call.reply.bulk(report);
    }
    Ok(())
}
