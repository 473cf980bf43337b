//! Geohashes: the bits of a grid cell's column and row, interleaved.
//!
//! Scores are stored and replicated, so each rounding here is the one that Redis makes.

use std::ops::Range;

/// Bits in each coordinate of a score.
pub(super) const FINEST_STEP: u32 = 26;

pub(super) const MAX_LONGITUDE: f64 = 180.0;

/// Where the Web Mercator projection ends.
pub(super) const MAX_LATITUDE: f64 = 85.051_128_78;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// The middle of the cell that a score names.
    pub fn from_score(score: f64) -> Self {
        let bits = score_bits(score);
        let cell = Cell { column: gather(bits >> 1), row: gather(bits), step: FINEST_STEP };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Point {
            longitude: middle(cell.longitudes(), MAX_LONGITUDE),
            latitude: middle(cell.latitudes(), MAX_LATITUDE),
        }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST_STEP).bits() as f64
    }

    /// The usual text form, whose grid reaches the poles. A score has no bits for the last letter.
    pub fn standard_geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = grid_index(self.latitude, 90.0, FINEST_STEP);
        let bits = Cell { row, ..Cell::around(self, FINEST_STEP) }.bits();
        std::array::from_fn(|place| match place {
            10 => b'0',
            _ => ALPHABET[(bits >> (47 - 5 * place)) as usize & 31],
        })
    }
}

/// A score that `ZADD` set may be anything; a negative one wraps, as in Redis.
fn score_bits(score: f64) -> u64 {
    if score < 0.0 { score as i64 as u64 } else { score as u64 }
}

/// A cell of the grid that has `2^step` columns and rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cell {
    column: u32,
    row: u32,
    step: u32,
}

impl Cell {
    pub fn around(point: Point, step: u32) -> Self {
        let column = grid_index(point.longitude, MAX_LONGITUDE, step);
        Cell { column, row: grid_index(point.latitude, MAX_LATITUDE, step), step }
    }

    /// The cell some way east and north. The grid wraps in both directions.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let shift = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.step),
        };
        Cell { column: shift(self.column, east), row: shift(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        grid_span(self.column, MAX_LONGITUDE, self.step)
    }

    pub fn latitudes(self) -> Range<f64> {
        grid_span(self.row, MAX_LATITUDE, self.step)
    }

    /// The scores of the points within.
    pub fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST_STEP - self.step))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

fn grid_index(degrees: f64, max: f64, step: u32) -> u32 {
    ((degrees + max) / (2.0 * max) * f64::from(1 << step)) as u32
}

fn grid_span(index: u32, max: f64, step: u32) -> Range<f64> {
    let edge = |index: u32| -max + f64::from(index) / f64::from(1 << step) * (2.0 * max);
    edge(index)..edge(index.wrapping_add(1))
}

/// `MASKS[n]` keeps alternate runs of `2^n` bits.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit `n` to bit `2n`.
fn spread(index: u32) -> u64 {
    (0..5).rev().fold(index.into(), |bits, level| (bits | bits << (1 << level)) & MASKS[level])
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, level| (bits | bits >> (1 << level)) & MASKS[level + 1])
        as u32
}
