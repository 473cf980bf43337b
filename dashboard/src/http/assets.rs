//! The page's files, embedded in the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! embed {
    ($($path:literal),* $(,)?) => { [$(($path, include_str!(concat!("../../web/", $path)))),*] };
}

const FILES: &[(&str, &str)] = &embed![
    "api.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "index.html",
    "main.js",
    "shards.js",
    "theme.js",
    "widgets.js",
    "actions/dialog.js",
    "actions/forms.js",
    "actions/operations.js",
    "panels/charts.js",
    "panels/key-finder.js",
    "panels/keys.js",
    "panels/matrix.js",
    "panels/nodes.js",
    "panels/proxies.js",
    "panels/shard-tiles.js",
    "panels/slot-canvas.js",
    "panels/slot-map.js",
    "panels/timeline.js",
    "panels/totals.js",
    "panels/verdict.js",
    "styles/actions.css",
    "styles/overview.css",
    "styles/page.css",
    "styles/tables.css",
    "styles/theme.css",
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
