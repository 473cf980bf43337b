//! The page's files, embedded in the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! embed {
    ($($path:literal),* $(,)?) => { [$(($path, include_str!(concat!("../../web/", $path)))),*] };
}

const FILES: &[(&str, &str)] = &embed![
    "index.html",
    "icon.svg",
    "theme.css",
    "page.css",
    "main.js",
    "api.js",
    "dom.js",
    "format.js",
    "shards.js",
    "theme.js",
    "panels/verdict.js",
    "panels/totals.js",
    "panels/slot-map.js",
    "panels/key-finder.js",
    "panels/nodes.js",
    "panels/timeline.js",
];

pub(super) fn routes() -> Router {
    FILES.iter().fold(Router::new(), |router, &(path, text)| {
        let media_type = match path.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let route = format!("/{}", path.trim_end_matches("index.html"));
        router.route(&route, get(async move || ([(CONTENT_TYPE, media_type)], text)))
    })
}
