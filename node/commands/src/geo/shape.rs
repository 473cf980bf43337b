//! Distances on the sphere, and the cells that cover an area.
//!
//! A search picks a grid whose cells are about as large as its area, and looks in the cell of the
//! centre and the eight around it. Unsorted results come in the order of those cells, so the choice
//! of grid and the order of cells are Redis's.

use std::f64::consts::PI;

use super::geohash::{Cell, FINEST_STEP, Point};

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// Steps east and north from the centre's cell.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

fn radians(degrees: f64) -> f64 {
    degrees * RADIANS_PER_DEGREE
}

fn meters_north_or_south(from: Point, to: Point) -> f64 {
    EARTH_RADIUS_METERS * (radians(to.latitude) - radians(from.latitude)).abs()
}

/// By the haversine formula.
pub(super) fn meters_between(from: Point, to: Point) -> f64 {
    let across = ((radians(to.longitude) - radians(from.longitude)) / 2.0).sin();
    if across == 0.0 {
        return meters_north_or_south(from, to);
    }
    let (from, to) = (radians(from.latitude), radians(to.latitude));
    let along = ((to - from) / 2.0).sin();
    let haversine = along * along + from.cos() * to.cos() * across * across;
    2.0 * EARTH_RADIUS_METERS * haversine.min(1.0).sqrt().asin()
}

/// Sizes are in the area's unit.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy)]
pub(super) struct Area {
    pub centre: Point,
    pub shape: Shape,
    pub unit_meters: f64,
}

impl Area {
    /// How many meters `point` is from the centre, if it is inside.
    pub fn meters_to(&self, point: Point) -> Option<f64> {
        let distance = || meters_between(self.centre, point);
        match self.shape {
            Shape::Circle { radius } => {
                Some(distance()).filter(|&meters| meters <= radius * self.unit_meters)
            }
            Shape::Box { width, height } => {
                let level = Point { latitude: point.latitude, ..self.centre };
                let is_inside = meters_north_or_south(point, self.centre)
                    <= height * self.unit_meters / 2.0
                    && meters_between(point, level) <= width * self.unit_meters / 2.0;
                is_inside.then(distance)
            }
        }
    }

    pub fn cells(&self) -> Vec<Cell> {
        let (low, high) = self.corners();
        // Whether the area reaches past a cell in a direction: east, west, north, south.
        let overflows = |cell: Cell, east, north| match (east, north) {
            (1, _) => cell.longitudes().end < high.longitude,
            (-1, _) => cell.longitudes().start > low.longitude,
            (_, 1) => cell.latitudes().end < high.latitude,
            _ => cell.latitudes().start > low.latitude,
        };
        let mut step = self.estimated_step();
        let estimate = Cell::around(self.centre, step);
        let sides = &NEIGHBOURHOOD[1..5];
        if step > 1
            && sides
                .iter()
                .any(|&(east, north)| overflows(estimate.moved(east, north), east, north))
        {
            step -= 1;
        }
        let middle = Cell::around(self.centre, step);
        let is_spare = |east, north| {
            (east == 1 && middle.longitudes().end > high.longitude)
                || (east == -1 && middle.longitudes().start < low.longitude)
                || (north == 1 && middle.latitudes().end > high.latitude)
                || (north == -1 && middle.latitudes().start < low.latitude)
        };
        let mut cells = Vec::new();
        for (east, north) in NEIGHBOURHOOD {
            let cell = middle.moved(east, north);
            if (step < 2 || !is_spare(east, north)) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }

    /// Half the width and half the height.
    fn reach(&self) -> (f64, f64) {
        match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        }
    }

    /// The south-west and north-east corners of a box of coordinates around the area.
    fn corners(&self) -> (Point, Point) {
        let Point { longitude, latitude } = self.centre;
        let (across, along) = self.reach();
        let along = self.unit_meters * along / EARTH_RADIUS_METERS / RADIANS_PER_DEGREE;
        let nearest_pole = if latitude < 0.0 { latitude - along } else { latitude + along };
        let across = self.unit_meters * across
            / EARTH_RADIUS_METERS
            / radians(nearest_pole).cos()
            / RADIANS_PER_DEGREE;
        (
            Point { longitude: longitude - across, latitude: latitude - along },
            Point { longitude: longitude + across, latitude: latitude + along },
        )
    }

    fn estimated_step(&self) -> u32 {
        let mut meters = self.unit_meters
            * match (self.shape, self.reach()) {
                (Shape::Circle { radius }, _) => radius,
                (Shape::Box { .. }, (across, along)) => (across * across + along * along).sqrt(),
            };
        if meters == 0.0 {
            return FINEST_STEP;
        }
        let mut doublings: u32 = 0;
        while meters < HALF_EQUATOR_METERS {
            meters *= 2.0;
            doublings += 1;
        }
        // Cells narrow towards the poles.
        let latitude = self.centre.latitude.abs();
        let margin = 1 + u32::from(latitude > 66.0) + u32::from(latitude > 80.0);
        doublings.saturating_sub(margin).clamp(1, FINEST_STEP)
    }
}
