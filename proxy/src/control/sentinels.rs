//! Takes the master from sentinels, in place of following a cluster.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use slotmesh_net::task::{Task, sleep, spawn, timeout};
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::{Address, Epoch};
use tokio::sync::{mpsc, watch};

use super::follow::install;
use super::watcher::{News, Watcher};
use super::{addresses, merge};
use crate::routes::Routes;
use crate::shared::Shared;

/// The time between questions when nothing is amiss.
const CALM_INTERVAL: Duration = Duration::from_millis(200);
/// The least time between questions, however much the workers doubt the routes.
const URGENT_INTERVAL: Duration = Duration::from_millis(20);

/// Where a sentinel says that the master is, and the epoch of the failover that put it there.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Claim {
    epoch: Epoch,
    master: Address,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Answer {
    Awaited,
    Failed,
    Given(Claim),
}

pub(super) async fn follow(shared: Arc<Shared>) {
    let mut reloads = shared.settings.subscribe();
    let mut sentinels = addresses(&shared.settings().sentinels);
    let mut askers = Vec::new();
    let mut answers = ask_all(&sentinels, &mut askers, &shared);
    let (news, mut inbox) = mpsc::channel(1);
    let mut followed: Option<Claim> = None;
    let mut watcher = None::<Task>;
    loop {
        let routes = tokio::select! {
            biased;
            _ = reloads.changed() => {
                let wanted = addresses(&shared.settings().sentinels);
                if wanted != sentinels {
                    askers.drain(..).for_each(Task::abort);
                    (answers, sentinels) = (ask_all(&wanted, &mut askers, &shared), wanted);
                }
                continue;
            }
            Ok(()) = answers.changed() => {
                let Some(claim) = choose(&answers.borrow_and_update(), followed.as_ref()) else {
                    continue;
                };
                let master = claim.master.clone();
                if followed.replace(claim).is_some_and(|before| before.master == master) {
                    continue;
                }
                watcher.take().into_iter().for_each(Task::abort);
                while inbox.try_recv().is_ok() {}
                watcher = Some(spawn(Watcher::new(master, shared.clone(), news.clone()).run()));
                // What the old master took from now on would be lost, so requests wait.
                without_master(&shared.routes.load())
            }
            Some(news) = inbox.recv() => routes_after(news, &shared.routes.load()),
        };
        let current = shared.routes.load_full();
        if routes != *current {
            install(&shared, routes, &current).await;
        }
    }
}

/// Starts an asker for each sentinel, and gives the board on which they post.
fn ask_all(
    sentinels: &[Address],
    askers: &mut Vec<Task>,
    shared: &Arc<Shared>,
) -> watch::Receiver<Vec<Answer>> {
    let (board, answers) = watch::channel(vec![Answer::Awaited; sentinels.len()]);
    for (place, sentinel) in sentinels.iter().cloned().enumerate() {
        askers.push(spawn(
            Asker { sentinel, place, board: board.clone(), shared: shared.clone() }.run(),
        ));
    }
    answers
}

/// The claim to follow from now on, if there are grounds to choose.
fn choose(answers: &[Answer], followed: Option<&Claim>) -> Option<Claim> {
    let claims = answers.iter().filter_map(|answer| match answer {
        Answer::Given(claim) => Some(claim),
        Answer::Awaited | Answer::Failed => None,
    });
    let answered = claims.clone().count();
    let best = claims.max_by_key(|&claim| (claim.epoch, Some(claim) == followed))?;
    let is_sound = match followed {
        // The first to answer may be one that missed a failover.
        None => answered > answers.len() / 2 || !answers.contains(&Answer::Awaited),
        // Epochs fall on all sentinels only when an operator has set them up anew.
        Some(followed) => best.epoch >= followed.epoch || answered == answers.len(),
    };
    is_sound.then(|| best.clone())
}

fn without_master(current: &Routes) -> Routes {
    let mut routes = merge::emptied(current);
    (routes.dialect, routes.databases) = (current.dialect, current.databases);
    routes
}

fn routes_after((master, report): News, current: &Routes) -> Routes {
    match report {
        Ok(report) if report.topology.is_none() => {
            return merge::standalone_routes(&master, report.traits, current);
        }
        Ok(_) => tracing::warn!("{master} is in cluster mode, so it must be given as a seed"),
        Err(reason) => tracing::warn!("node {master} does not answer: {reason}"),
    }
    let mut routes = current.clone();
    routes.backends.iter_mut().for_each(|backend| backend.healthy = false);
    routes
}

/// Keeps asking one sentinel, and posts its answers on the board.
struct Asker {
    sentinel: Address,
    place: usize,
    board: watch::Sender<Vec<Answer>>,
    shared: Arc<Shared>,
}

impl Asker {
    async fn run(self) {
        loop {
            let Err(error) = self.converse().await;
            if self.post(Answer::Failed) {
                tracing::warn!("sentinel {} names no master: {error}", self.sentinel);
            }
            sleep(CALM_INTERVAL).await;
        }
    }

    async fn connect(&self) -> io::Result<Connection> {
        let settings = self.shared.settings();
        let peer = (self.sentinel.host.as_str(), self.sentinel.port);
        let mut connection =
            Connection::open(peer, self.shared.backend_tls(), settings.connect_timeout).await?;
        if let Some(password) = settings.sentinel_password.as_deref() {
            let words = [Some("AUTH"), settings.sentinel_user.as_deref(), Some(password)];
            connection.query(&Vec::from_iter(words.into_iter().flatten())).await?;
        }
        Ok(connection)
    }

    async fn converse(&self) -> io::Result<Infallible> {
        let (mut connection, mut events) = (self.connect().await?, self.connect().await?);
        // An old master that is back takes writes and loses them, so a switch must not wait for
        // the next question. If the subscription is refused, the questions still find it.
        events.send(&["SUBSCRIBE", "+promoted-slave", "+switch-master"]).await?;
        let settings = self.shared.settings();
        let name = settings.master_name.as_deref().unwrap_or_default();
        let mut doubt = self.shared.doubt.subscribe();
        loop {
            // In this order the address is never older than the epoch.
            let fields = connection.query(&["SENTINEL", "MASTER", name]).await?;
            let address = connection.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name]).await?;
            let claim = read_claim(&fields, &address);
            self.post(Answer::Given(claim.ok_or_else(|| io::Error::other("a malformed reply"))?));
            tokio::select! {
                biased;
                event = events.receive() => match event {
                    Err(error) if error.kind() != io::ErrorKind::TimedOut => return Err(error),
                    _ => {}
                },
                _ = async {
                    sleep(URGENT_INTERVAL).await;
                    timeout(CALM_INTERVAL, doubt.changed()).await
                } => {}
            }
        }
    }

    /// Says whether the answer is news.
    fn post(&self, answer: Answer) -> bool {
        self.board.send_if_modified(|answers| {
            std::mem::replace(&mut answers[self.place], answer.clone()) != answer
        })
    }
}

fn read_claim(fields: &Value, address: &Value) -> Option<Claim> {
    let (fields, _) = fields.as_array()?.as_chunks::<2>();
    let [_, epoch] = fields.iter().find(|[name, _]| name.as_str() == Some("config-epoch"))?;
    let [host, port] = address.as_array()? else { return None };
    let master = Address { host: host.as_str()?.into(), port: port.as_str()?.parse().ok()? };
    Some(Claim { epoch: Epoch(epoch.as_str()?.parse().ok()?), master })
}

#[cfg(test)]
mod tests {
    use super::Answer::{Awaited, Failed, Given};
    use super::*;

    fn claim(epoch: u64, port: u16) -> Claim {
        Claim { epoch: Epoch(epoch), master: Address { host: "127.0.0.1".into(), port } }
    }

    #[test]
    fn a_sentinel_that_missed_a_failover_is_not_followed() {
        let (old, new) = (|| Given(claim(1, 1)), || Given(claim(2, 2)));
        assert_eq!(choose(&[old(), Awaited, Awaited], None), None);
        assert_eq!(choose(&[old(), new(), Awaited], None), Some(claim(2, 2)));
        assert_eq!(choose(&[old(), Failed, Failed], Some(&claim(2, 2))), None);
    }

    #[test]
    fn sentinels_that_were_all_set_up_anew_are_followed() {
        let answers = [Given(claim(0, 3)), Given(claim(0, 3))];
        assert_eq!(choose(&answers, Some(&claim(2, 2))), Some(claim(0, 3)));
    }
}
