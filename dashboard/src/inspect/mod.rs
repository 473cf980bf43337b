//! Questions that cost the nodes some work, and so are put only while someone wants the answers.

mod keys;
mod slots;
mod slowlog;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::Serialize;
use slotmesh_protocol::clock::unix_ms;
use tokio::sync::Mutex;

use crate::observe::{NodeView, Picture, Pictures};
use slotmesh_operations::member::{Access, Member, MemberError};

/// However many pages are open, the nodes are asked no more often than this.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// What the nodes said, and which of them did not.
#[derive(Serialize)]
pub(crate) struct Answer<T> {
    observed_at_ms: u64,
    /// Nodes that are missing from the answer, each with the cause.
    errors: Vec<String>,
    /// The addresses of the nodes that cannot tell all of it, not being ours.
    stock_nodes: Vec<String>,
    #[serde(flatten)]
    found: T,
}

type Cache<T> = Mutex<Option<(Instant, Arc<Answer<T>>)>>;

pub(crate) struct Inspector {
    pictures: Pictures,
    access: Access,
    slots: Cache<slots::Slots>,
    keys: Cache<keys::Keys>,
    slowlog: Cache<slowlog::Slowlog>,
}

impl Inspector {
    pub fn new(pictures: Pictures, access: Access) -> Self {
        let (slots, keys, slowlog) = Default::default();
        Self { pictures, access, slots, keys, slowlog }
    }

    pub async fn slots(&self) -> Arc<Answer<slots::Slots>> {
        cached(&self.slots, |last| slots::read(self.round(), last)).await
    }

    pub async fn keys(&self) -> Arc<Answer<keys::Keys>> {
        cached(&self.keys, |_| keys::read(self.round())).await
    }

    pub async fn slowlog(&self) -> Arc<Answer<slowlog::Slowlog>> {
        cached(&self.slowlog, |_| slowlog::read(self.round())).await
    }

    fn round(&self) -> Round {
        Round { picture: self.pictures.borrow().clone(), access: self.access.clone() }
    }
}

async fn cached<T, F: Future<Output = Answer<T>>>(
    cache: &Cache<T>,
    read: impl FnOnce(Option<Arc<Answer<T>>>) -> F,
) -> Arc<Answer<T>> {
    let mut cache = cache.lock().await;
    if let Some((_, answer)) = cache.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
        return answer.clone();
    }
    let answer = Arc::new(read(cache.as_ref().map(|(_, last)| last.clone())).await);
    cache.insert((Instant::now(), answer)).1.clone()
}

/// One question to many nodes.
struct Round {
    picture: Arc<Picture>,
    access: Access,
}

impl Round {
    /// Asks them all at once, and gives none longer than the timeout.
    async fn ask<'a, T, F: Future<Output = Result<T, MemberError>>>(
        &'a self,
        is_asked: fn(&NodeView) -> bool,
        question: fn(Member, &'a NodeView) -> F,
    ) -> Answer<Vec<(&'a NodeView, T)>> {
        let nodes = Vec::from_iter(self.picture.cluster.nodes.iter().filter(|it| is_asked(it)));
        let mut attempts = Vec::new();
        for &node in &nodes {
            attempts.push(async move {
                let peer = node.peer().filter(|_| node.stats.is_some());
                let peer = peer.ok_or("it does not answer")?;
                let exchange = async { question(peer.connect(&self.access).await?, node).await };
                let outcome = tokio::time::timeout(self.access.timeout, exchange).await;
                outcome.map_err(|_| "timed out")?.map_err(|error| error.problem)
            });
        }
        let (mut found, mut errors, mut stock_nodes) = (Vec::new(), Vec::new(), Vec::new());
        for (node, outcome) in nodes.into_iter().zip(join_all(attempts).await) {
            match outcome {
                Ok(answer) => found.push((node, answer)),
                Err::<_, String>(problem) => errors.push(format!("{}: {problem}", node.addr)),
            }
            if node.stats.is_some() && !node.is_extended() {
                stock_nodes.push(node.addr.clone());
            }
        }
        Answer { observed_at_ms: unix_ms(), errors, stock_nodes, found }
    }
}

impl<T> Answer<T> {
    fn map<U>(self, convert: impl FnOnce(T) -> U) -> Answer<U> {
        let Answer { observed_at_ms, errors, stock_nodes, found } = self;
        Answer { observed_at_ms, errors, stock_nodes, found: convert(found) }
    }
}

/// A user's bytes as text. What is not UTF-8, or would be invisible or reorder the line, is
/// written as `\xNN`.
fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    let escaped = |bytes: &[u8]| String::from_iter(bytes.iter().map(|it| format!("\\x{it:02x}")));
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            let has_no_width = matches!(character, '\u{200b}'..='\u{200f}' | '\u{feff}');
            if character.is_control() || reorders || has_no_width {
                text += &escaped(character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        text += &escaped(chunk.invalid());
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn bytes_that_are_not_text_are_spelled_out() {
        assert_eq!(super::printable(b"caf\xc3\xa9 <b>\n\xff"), "café <b>\\x0a\\xff");
        assert_eq!(super::printable("a\u{202e}b".as_bytes()), "a\\xe2\\x80\\xaeb");
        assert_eq!(super::printable("\u{feff}a".as_bytes()), "\\xef\\xbb\\xbfa");
    }
}
