//! Serves the console's files. They hold no data and need no token: the page calls the admin API like any other client.
//!
//! That API takes only a bearer token, which a browser never adds by itself, so no other site can make the page act.

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;
use http::header;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($name:literal),* $(,)?) => { [$(($name, include_str!(concat!("console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "icon.svg",
    "base.css",
    "views.css",
    "main.js",
    "api.js",
    "dom.js",
    "words.js",
    "parts.js",
    "plot.js",
    "sign-in.js",
    "overview.js",
    "streams.js",
    "revoke.js",
    "receipt.js",
    "revocations.js",
    "explain.js",
];

pub fn router() -> Router {
    // Relative, so that it also works under a proxy's path.
    let lead_there = get(async || Redirect::temporary("console/"));
    let mut router = Router::new().route("/", lead_there.clone()).route("/console", lead_there);
    for &(name, text) in FILES {
        let content_type = match name.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_FRAME_OPTIONS, "DENY"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
            // An upgrade must not leave a page with the files of two releases.
            (header::CACHE_CONTROL, "no-store"),
        ];
        router = router.route(&format!("/console/{}", name.trim_end_matches("index.html")), get((headers, text)));
    }
    router
}
