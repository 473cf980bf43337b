//! The arguments of `GEOSEARCH`, `GEORADIUS` and their kin.

use slotmesh_store::{End, SortedSetRef};

use super::geohash::{MAX_LATITUDE, MAX_LONGITUDE, Point};
use super::locate;
use super::shape::{Area, Shape};
use crate::{Args, CommandResult, Error};

/// Which command is running.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Radius { may_store: bool },
    ByMember { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy)]
enum Centre {
    /// `None` if there is no set to look the member up in.
    Member(Option<Point>),
    Given(Point),
}

#[derive(Default)]
pub(super) struct Query<'a> {
    centre: Option<Centre>,
    size: Option<(Shape, f64)>,
    pub with_distance: bool,
    pub with_score: bool,
    pub with_point: bool,
    /// `Front` puts the nearest first.
    pub order: Option<End>,
    pub count: Option<usize>,
    /// Whether the first `count` found will do.
    pub takes_any: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    /// Reads what follows the source key, which holds `set`.
    pub fn parse(
        args: &mut Args<'a>,
        form: Form,
        set: Option<SortedSetRef>,
        destination: Option<&'a [u8]>,
    ) -> CommandResult<Self> {
        let mut query = Query { destination, ..Query::default() };
        match form {
            Form::Radius { .. } => {
                query.centre = Some(Centre::Given(parse_point(args)?));
                query.size = Some(parse_circle(args)?);
            }
            Form::ByMember { .. } if set.is_none() => _ = args.take(3)?,
            Form::ByMember { .. } => {
                query.centre = Some(parse_member(args, set)?);
                query.size = Some(parse_circle(args)?);
            }
            Form::Search | Form::SearchStore => {}
        }
        while !args.is_empty() {
            query.parse_option(args, form, set)?;
        }
        query.check(form, &args.argv()[0])?;
        Ok(query)
    }

    /// `None` if there is no set to search.
    pub fn area(&self) -> Option<Area> {
        let (Centre::Member(Some(centre)) | Centre::Given(centre)) = self.centre? else {
            return None;
        };
        self.size.map(|(shape, unit_meters)| Area { centre, shape, unit_meters })
    }

    fn parse_option(
        &mut self,
        args: &mut Args<'a>,
        form: Form,
        set: Option<SortedSetRef>,
    ) -> CommandResult {
        let option = args.keyword().ok_or(Error::SYNTAX)?;
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let may_store =
            matches!(form, Form::Radius { may_store: true } | Form::ByMember { may_store: true });
        match (option.upper(), self.centre, self.size) {
            (b"WITHDIST", ..) => self.with_distance = true,
            (b"WITHHASH", ..) => self.with_score = true,
            (b"WITHCOORD", ..) => self.with_point = true,
            (b"ANY", ..) => self.takes_any = true,
            (b"ASC", ..) => self.order = Some(End::Front),
            (b"DESC", ..) => self.order = Some(End::Back),
            (b"COUNT", ..) => {
                let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(Error::new("ERR COUNT must be > 0"))?);
            }
            (word @ (b"STORE" | b"STOREDIST"), ..) if may_store => {
                self.destination = Some(args.key()?);
                self.stores_distance = word == b"STOREDIST";
            }
            (b"STOREDIST", ..) if form == Form::SearchStore => self.stores_distance = true,
            (b"FROMMEMBER", None | Some(Centre::Member(_)), _) if is_search => {
                self.centre = Some(parse_member(args, set)?);
            }
            (b"FROMLONLAT", None | Some(Centre::Given(_)), _) if is_search && args.len() >= 2 => {
                self.centre = Some(Centre::Given(parse_point(args)?));
            }
            (b"BYRADIUS", _, None | Some((Shape::Circle { .. }, _)))
                if is_search && args.len() >= 2 =>
            {
                self.size = Some(parse_circle(args)?);
            }
            (b"BYBOX", _, None | Some((Shape::Box { .. }, _))) if is_search && args.len() >= 3 => {
                self.size = Some(parse_box(args)?);
            }
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn check(&self, form: Form, command: &[u8]) -> CommandResult {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let one_of = |options: &[u8]| {
            Err(Error::joined(&[
                b"ERR exactly one of ",
                options,
                b" can be specified for ",
                command,
            ]))
        };
        if self.destination.is_some() && (self.with_distance || self.with_score || self.with_point)
        {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::text(format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if is_search && self.centre.is_none() {
            one_of(b"FROMMEMBER or FROMLONLAT")
        } else if is_search && self.size.is_none() {
            one_of(b"BYRADIUS and BYBOX")
        } else if self.takes_any && self.count.is_none() {
            Err(Error::new("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }
}

pub(super) fn parse_point(args: &mut Args) -> CommandResult<Point> {
    let (longitude, latitude) = (args.float()?, args.float()?);
    if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
        let pair = format!("{longitude:.6},{latitude:.6}");
        return Err(Error::text(format!("ERR invalid longitude,latitude pair {pair}")));
    }
    Ok(Point { longitude, latitude })
}

/// The meters in a unit.
pub(super) fn parse_unit(args: &mut Args) -> CommandResult<f64> {
    match args.keyword().ok_or(Error::SYNTAX)?.upper() {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn parse_member(args: &mut Args, set: Option<SortedSetRef>) -> CommandResult<Centre> {
    let member = args.bytes()?;
    let missing = Error::new("ERR could not decode requested zset member");
    Ok(Centre::Member(set.map(|set| locate(set, member).ok_or(missing)).transpose()?))
}

fn parse_circle(args: &mut Args) -> CommandResult<(Shape, f64)> {
    let radius = args.float().or(Err(Error::new("ERR need numeric radius")))?;
    if radius < 0.0 {
        return Err(Error::new("ERR radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, parse_unit(args)?))
}

fn parse_box(args: &mut Args) -> CommandResult<(Shape, f64)> {
    let width = args.float().or(Err(Error::new("ERR need numeric width")))?;
    let height = args.float().or(Err(Error::new("ERR need numeric height")))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("ERR height or width cannot be negative"));
    }
    Ok((Shape::Box { width, height }, parse_unit(args)?))
}
