//! Directives that bound what clients may cost, and the percentiles that report on them.

use crate::kind::{Kind, Occurrence, Problem, join, parse_size};

/// When a client that does not read its replies is dropped. Zero bytes is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputBufferLimit {
    pub hard_bytes: u64,
    /// May be exceeded for `soft_seconds` at a stretch.
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

/// `client-output-buffer-limit`, for each class of client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputBufferLimits {
    pub normal: OutputBufferLimit,
    pub replica: OutputBufferLimit,
    pub pubsub: OutputBufferLimit,
}

pub(crate) struct LimitsByClass;

impl Kind<OutputBufferLimits> for LimitsByClass {
    const IS_LIST: bool = true;

    fn parse(&self, text: &str) -> Result<OutputBufferLimits, Problem> {
        let mut limits = OutputBufferLimits::default();
        self.update(&mut limits, text, Occurrence::First)?;
        Ok(limits)
    }

    /// Classes that are not named keep their limits.
    fn update(
        &self,
        limits: &mut OutputBufferLimits,
        text: &str,
        _: Occurrence,
    ) -> Result<(), Problem> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let (groups @ [_, ..], []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let (Some(hard_bytes), Some(soft_bytes), Ok(soft_seconds)) =
                (parse_size(hard), parse_size(soft), seconds.parse::<u32>().map(u64::from))
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = OutputBufferLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(())
    }

    fn show(&self, limits: &OutputBufferLimits) -> String {
        self.lines(limits).concat().join(" ")
    }

    fn lines(&self, limits: &OutputBufferLimits) -> Vec<Vec<String>> {
        let line = |(class, limit): (&str, OutputBufferLimit)| {
            let numbers = [limit.hard_bytes, limit.soft_bytes, limit.soft_seconds];
            [class.into()].into_iter().chain(numbers.map(|number| number.to_string())).collect()
        };
        [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)]
            .map(line)
            .into()
    }
}

/// `maxmemory-clients`: the memory that all clients together may hold. Zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    Bytes(u64),
    PercentOfMaxmemory(u8),
}

impl ClientMemoryLimit {
    pub fn bytes(self, maxmemory: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::PercentOfMaxmemory(percent) => maxmemory / 100 * u64::from(percent),
        }
    }
}

pub(super) struct SizeOrPercent;

impl Kind<ClientMemoryLimit> for SizeOrPercent {
    fn parse(&self, text: &str) -> Result<ClientMemoryLimit, Problem> {
        match text.strip_suffix('%').and_then(|percent| percent.parse::<u64>().ok()) {
            Some(percent @ ..=100) => Ok(ClientMemoryLimit::PercentOfMaxmemory(percent as u8)),
            Some(_) => Err("percentage argument must be less or equal to 100".into()),
            None => Ok(ClientMemoryLimit::Bytes(
                parse_size(text).ok_or("argument must be a memory or percent value")?,
            )),
        }
    }

    fn show(&self, value: &ClientMemoryLimit) -> String {
        match value {
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string(),
            ClientMemoryLimit::PercentOfMaxmemory(percent) => format!("{percent}%"),
        }
    }
}

pub(super) struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn parse(&self, text: &str) -> Result<Vec<f64>, Problem> {
        let percentile = |word: &str| match word.parse() {
            Ok(value @ 0.0..=100.0) => Ok(value),
            Ok(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"
                    .into())
            }
            Err(_) => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        text.split_whitespace().map(percentile).collect()
    }

    fn show(&self, values: &Vec<f64>) -> String {
        join(values, " ")
    }
}
