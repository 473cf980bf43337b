//! Finds the busiest keys from a sample of the requests.
//!
//! A request that is not sampled costs one decrement. The gaps between samples are geometric, so
//! that no pattern in the traffic can hide from them, and their mean, the stride, follows the load
//! so that the number of samples does not. A sample counts for a stride of requests. Counts fade
//! by the same factor as the time that they are divided by, which gives a recent rate.

use std::time::{Duration, Instant};

use slotmesh_commands::CommandResult;
use slotmesh_host::hash::HashMap;
use slotmesh_host::time;
use slotmesh_protocol::command::Flags;

use super::{KeyName, LISTED_KEYS};
use crate::dispatch::{Call, Caller, Request};
use crate::node::Node;

/// How often the stride is set and the counts fade.
const PERIOD: Duration = Duration::from_millis(500);
const SAMPLES_PER_PERIOD: u32 = 250;
/// The time in which a count fades to 1/e.
const MEMORY_SECONDS: f64 = 5.0;
/// A key whose count has faded to this is forgotten.
const FADED: f64 = 0.1;
/// At this many, the quieter half is forgotten.
const MAX_CANDIDATES: usize = 1024;
/// Of a request with more keys, an even selection is counted.
const MAX_KEYS_PER_SAMPLE: usize = 8;
/// Among many keys, some are sampled a few times by chance alone.
const MIN_SAMPLES: f64 = 4.0;

pub(super) struct HotKeys {
    /// Requests up to and including the next sampled one. Never 0.
    countdown: u32,
    stride: f64,
    period: Period,
    candidates: HashMap<KeyName, Counts>,
    /// The time that the counts cover, faded as they are, up to the start of the period.
    seconds: f64,
}

struct Period {
    started: Instant,
    samples: u32,
    requests: f64,
}

#[derive(Default)]
struct Counts {
    reads: f64,
    writes: f64,
    samples: f64,
}

impl Counts {
    fn total(&self) -> f64 {
        self.reads + self.writes
    }
}

impl Default for HotKeys {
    fn default() -> Self {
        let period = Period { started: time::now(), samples: 0, requests: 0.0 };
        HotKeys { countdown: 1, stride: 1.0, period, candidates: HashMap::default(), seconds: 0.0 }
    }
}

impl HotKeys {
    fn draw_gap(&mut self, rng: &mut fastrand::Rng) {
        let skipped = (1.0 - rng.f64()).ln() / (1.0 - 1.0 / self.stride).ln();
        self.countdown = (skipped as u32).saturating_add(1);
    }

    fn add(&mut self, name: KeyName, requests: f64, is_write: bool) {
        if self.candidates.len() >= MAX_CANDIDATES {
            let mut ranked = Vec::from_iter(self.candidates.drain());
            let busier = |a: &(_, Counts), b: &(_, Counts)| b.1.total().total_cmp(&a.1.total());
            ranked.select_nth_unstable_by(MAX_CANDIDATES / 2, busier);
            self.candidates.extend(ranked.into_iter().take(MAX_CANDIDATES / 2));
        }
        let counts = self.candidates.entry(name).or_default();
        *if is_write { &mut counts.writes } else { &mut counts.reads } += requests;
        counts.samples += 1.0;
    }
}

#[inline]
pub(crate) fn count_request(node: &mut Node, caller: &Caller, request: Request) {
    node.insight.hot_keys.countdown -= 1;
    if node.insight.hot_keys.countdown == 0 {
        sample(node, caller, request);
    }
}

#[cold]
fn sample(node: &mut Node, caller: &Caller, request: Request) {
    let hot = &mut node.insight.hot_keys;
    if request.has(Flags::READONLY | Flags::WRITE) && !caller.is_replay() {
        let step = request.keys().count().div_ceil(MAX_KEYS_PER_SAMPLE).max(1);
        for key in request.keys().skip(node.rng.usize(..step)).step_by(step) {
            let requests = hot.stride * step as f64;
            hot.add(KeyName::new(caller.db, key), requests, request.has(Flags::WRITE));
        }
    }
    hot.period.samples += 1;
    hot.period.requests += hot.stride;
    // A burst does not wait for the end of the period.
    if hot.period.samples.is_multiple_of(2 * SAMPLES_PER_PERIOD) {
        hot.stride *= 8.0;
    }
    hot.draw_gap(&mut node.rng);
}

pub(super) fn tick(node: &mut Node) {
    let (hot, now) = (&mut node.insight.hot_keys, node.clock.now());
    let elapsed = now.saturating_duration_since(hot.period.started);
    if elapsed < PERIOD {
        return;
    }
    let fade = (-elapsed.as_secs_f64() / MEMORY_SECONDS).exp();
    hot.seconds = (hot.seconds + elapsed.as_secs_f64()) * fade;
    hot.candidates.retain(|_, counts| {
        for count in [&mut counts.reads, &mut counts.writes, &mut counts.samples] {
            *count *= fade;
        }
        counts.samples > FADED
    });
    let requests_per_period = hot.period.requests * PERIOD.div_duration_f64(elapsed);
    hot.stride = (requests_per_period / f64::from(SAMPLES_PER_PERIOD)).max(1.0);
    hot.period = Period { started: now, samples: 0, requests: 0.0 };
    hot.draw_gap(&mut node.rng);
}

/// `MESH HOTKEYS`: the busiest first, each with its reads and its writes per second.
pub(super) fn report(node: &mut Node, call: &mut Call) -> CommandResult {
    let hot = &node.insight.hot_keys;
    let unfaded = node.clock.now().saturating_duration_since(hot.period.started);
    let seconds = (hot.seconds + unfaded.as_secs_f64()).max(PERIOD.as_secs_f64());
    let mut ranked =
        Vec::from_iter(hot.candidates.iter().filter(|(_, it)| it.samples >= MIN_SAMPLES));
    ranked.sort_by(|a, b| b.1.total().total_cmp(&a.1.total()));
    ranked.truncate(LISTED_KEYS);
    call.reply.array(ranked.len());
    for (name, counts) in ranked {
        name.begin_row(2, call.reply);
        for count in [counts.reads, counts.writes] {
            call.reply.count((count / seconds).round() as usize);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_average_the_stride() {
        let mut rng = fastrand::Rng::with_seed(1);
        for stride in [1.0, 1.5, 1000.0] {
            let mut hot = HotKeys { stride, ..HotKeys::default() };
            let gaps = (0..20_000).map(|_| {
                hot.draw_gap(&mut rng);
                f64::from(hot.countdown)
            });
            let mean = gaps.sum::<f64>() / 20_000.0;
            assert!((mean / stride - 1.0).abs() < 0.03, "{mean} for {stride}");
        }
    }

    #[test]
    fn a_busy_key_outlasts_any_number_of_quiet_ones() {
        let (mut hot, busy) = (HotKeys::default(), KeyName::new(0, b"busy"));
        for number in 0..20_000_u32 {
            let name = if number % 100 == 0 { &b"busy"[..] } else { &number.to_be_bytes() };
            hot.add(KeyName::new(0, name), 1.0, false);
            assert!(hot.candidates.len() <= MAX_CANDIDATES);
        }
        assert_eq!(hot.candidates[&busy].reads, 200.0);
    }
}
