//! Keeps the cluster from expiring keys by its own clock, as a replica does not.
//!
//! The cluster runs behind the source, by minutes while the snapshot is copied. A key that it
//! expired on time would be lost if the source had meanwhile given it longer to live.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::member::MemberError;
use crate::survey::Surveyed;
use crate::{Error, Survey};

/// The nodes go back to expiring keys this long after an import has died.
const TERM: Duration = Duration::from_secs(60);
const RENEWAL: Duration = Duration::from_secs(2);

pub(super) async fn take(survey: &Survey) -> Result<(), Error> {
    set(survey, TERM).await
}

/// Renews the lease, on nodes that join too, until that fails.
pub(super) async fn keep(survey: &Survey) -> Error {
    let mut renewed = Instant::now();
    loop {
        tokio::time::sleep(RENEWAL).await;
        let attempt = Instant::now();
        let outcome = set_anew(survey, TERM).await;
        match outcome {
            _ if renewed.elapsed() < TERM => renewed = outcome.map_or(renewed, |()| attempt),
            Err(error) => return error,
            Ok(()) => {
                return Error::Failed("the import stalled, and keys may have expired early".into());
            }
        }
    }
}

pub(super) async fn release(survey: &Survey) -> Result<(), Error> {
    set_anew(survey, Duration::ZERO).await
}

async fn set_anew(old: &Survey, term: Duration) -> Result<(), Error> {
    set(&old.again().await?, term).await
}

/// Replicas are told too, in case they are promoted, but only the owners of slots must answer.
async fn set(survey: &Survey, term: Duration) -> Result<(), Error> {
    let nodes = survey.nodes.iter().filter(|it| it.answer.is_ok() || !it.node.slots.is_empty());
    let attempts = Vec::from_iter(nodes.map(|node| tell(survey, node, term)));
    Ok(join_all(attempts).await.into_iter().collect::<Result<(), _>>()?)
}

async fn tell(survey: &Survey, to: &Surveyed, term: Duration) -> Result<(), MemberError> {
    let told = async {
        let words = ["MESH", "KEEP", &term.as_millis().to_string()];
        survey.connect(&to.node).await?.run(&words).await
    };
    told.await.map(drop).or_else(|error| if to.node.slots.is_empty() { Ok(()) } else { Err(error) })
}
