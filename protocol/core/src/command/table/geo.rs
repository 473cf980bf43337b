//! Commands on places.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Geo:
    Geoadd "geoadd" -5 [WRITE DENYOOM] [GEO] "3.2.0" .keys(&[one(1, UPDATE)])
        => "key [NX | XX] [CH] (longitude latitude member)...", "Adds places or moves them";
    Geodist "geodist" -4 [READONLY] [GEO] "3.2.0" .keys(&[one(1, READ)])
        => "key member1 member2 [M | KM | FT | MI]", "Measures how far apart two places are";
    Geohash "geohash" -2 [READONLY] [GEO] "3.2.0" .keys(&[one(1, READ)])
        => "key member...", "Gives the geohash text of places";
    Geopos "geopos" -2 [READONLY] [GEO] "3.2.0" .keys(&[one(1, READ)])
        => "key member...", "Gives the longitude and latitude of places";
    Georadius "georadius" -6 [WRITE DENYOOM] [GEO] "3.2.0"
        .keys(&[one(1, READ), after("STORE", 6, Find::ONE, OVERWRITE), after("STOREDIST", 6, Find::ONE, OVERWRITE)])
        .parser(Parser::GeoStore) .deprecated("6.2.0")
        => "key longitude latitude radius (M | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] \
            [COUNT count [ANY]] [ASC | DESC] [STORE key] [STOREDIST key]",
        "Finds the places around a point";
    GeoradiusRo "georadius_ro" -6 [READONLY] [GEO] "3.2.10" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key longitude latitude radius (M | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] \
            [COUNT count [ANY]] [ASC | DESC]",
        "GEORADIUS without STORE";
    Georadiusbymember "georadiusbymember" -5 [WRITE DENYOOM] [GEO] "3.2.0"
        .keys(&[one(1, READ), after("STORE", 5, Find::ONE, OVERWRITE), after("STOREDIST", 5, Find::ONE, OVERWRITE)])
        .parser(Parser::GeoStore) .deprecated("6.2.0")
        => "key member radius (M | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count \
            [ANY]] [ASC | DESC] [STORE key] [STOREDIST key]",
        "Finds the places around another place";
    GeoradiusbymemberRo "georadiusbymember_ro" -5 [READONLY] [GEO] "3.2.10" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key member radius (M | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count \
            [ANY]] [ASC | DESC]",
        "GEORADIUSBYMEMBER without STORE";
    Geosearch "geosearch" -7 [READONLY] [GEO] "6.2.0" .keys(&[one(1, READ)])
        => "key (FROMMEMBER member | FROMLONLAT longitude latitude) (BYRADIUS radius (M | KM | \
            FT | MI) | BYBOX width height (M | KM | FT | MI)) [ASC | DESC] [COUNT count [ANY]] \
            [WITHCOORD] [WITHDIST] [WITHHASH]",
        "Finds the places in a circle or box";
    Geosearchstore "geosearchstore" -8 [WRITE DENYOOM] [GEO] "6.2.0"
        .keys(&[one(1, OVERWRITE), one(2, READ)])
        => "destination-key source-key (FROMMEMBER member | FROMLONLAT longitude latitude) \
            (BYRADIUS radius (M | KM | FT | MI) | BYBOX width height (M | KM | FT | MI)) [ASC | \
            DESC] [COUNT count [ANY]] [STOREDIST]",
        "Stores the result of GEOSEARCH";
};
