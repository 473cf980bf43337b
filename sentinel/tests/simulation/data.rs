//! A model of a data server: just what a sentinel can see of one.

use slotmesh_protocol::resp::Value;

use crate::world::{PORT, host_at, ip_of};

pub struct Data {
    pub master: Option<usize>,
    pub priority: u32,
    pub offset: u64,
    pub run_id: u64,
    pub link_down_since: Option<u64>,
    /// The hosts that replicate it now.
    pub replicas: Vec<usize>,
    /// Until when it cannot finish a sync.
    pub syncing_until: u64,
    pub sync_ms: u64,
    /// It fails to apply a write just before the order to become master reaches it.
    pub diverges_when_chosen: bool,
}

impl Data {
    pub fn new(master: Option<usize>, run_id: u64) -> Self {
        let replicas = Vec::new();
        Data {
            master,
            priority: 100,
            offset: 0,
            run_id,
            link_down_since: None,
            replicas,
            syncing_until: 0,
            sync_ms: 0,
            diverges_when_chosen: false,
        }
    }

    pub fn answer(&mut self, words: &[&str], now: u64) -> Value {
        match words {
            ["PING"] => return Value::Status("PONG".into()),
            ["INFO"] => return Value::Bulk(self.info(now).into_bytes()),
            ["SLAVEOF", "NO", "ONE"] => self.master = None,
            ["SLAVEOF", host, _] if self.master != Some(host_at(host.parse().unwrap())) => {
                self.master = Some(host_at(host.parse().unwrap()));
                (self.link_down_since, self.syncing_until) = (Some(now), now + self.sync_ms);
            }
            _ => {}
        }
        Value::Status("OK".into())
    }

    /// Answers `EXEC`.
    pub fn execute(&mut self, queue: &[Vec<String>], now: u64) -> Value {
        let run = |words: &Vec<String>| {
            if self.diverges_when_chosen && *words == ["SLAVEOF", "NO", "ONE"] {
                self.priority = 0;
                return Value::Error("ERR This replica could not apply a write".into());
            }
            self.answer(&Vec::from_iter(words.iter().map(String::as_str)), now)
        };
        Value::Array(queue.iter().map(run).collect())
    }

    fn info(&self, now: u64) -> String {
        let mut lines = vec![format!("run_id:{:040}", self.run_id), "db0:keys=1".into()];
        match self.master {
            None => lines.push("role:master".into()),
            Some(master) => {
                lines.push(format!(
                    "role:slave\r\nmaster_host:{}\r\nmaster_port:{PORT}",
                    ip_of(master)
                ));
                lines.push(format!(
                    "slave_priority:{}\r\nslave_repl_offset:{}",
                    self.priority, self.offset
                ));
                lines.push(match self.link_down_since {
                    None => "master_link_status:up".into(),
                    Some(since) => {
                        format!("master_link_down_since_seconds:{}", (now - since) / 1000)
                    }
                });
            }
        }
        for (index, &replica) in self.replicas.iter().enumerate() {
            lines.push(format!("slave{index}:ip={},port={PORT},state=online", ip_of(replica)));
        }
        lines.join("\r\n")
    }
}
