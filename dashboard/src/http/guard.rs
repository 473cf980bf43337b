//! Who may see the dashboard, and who may act through it.
//!
//! Loopback alone does not keep out another site that is open in the operator's browser. That site
//! can send requests here, which `Origin` and `Sec-Fetch-Site` give away, or point its own name at
//! this address, which `Host` gives away.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use slotmesh_config::DashboardSettings;
use slotmesh_protocol::acl::same_secret;

/// Routes that tell nothing, and that probes call with no credentials.
const OPEN_PATHS: [&str; 2] = ["/healthz", "/readyz"];

const RESPONSE_HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(super) struct Guard {
    allowed_hosts: Vec<String>,
    token: Option<String>,
    read_only_token: Option<String>,
}

/// What a request's credentials allow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Right {
    Read,
    Act,
}

enum Refusal {
    UnknownHost,
    OtherSite,
    NoToken,
    ReadOnly,
}

pub(super) async fn admit(
    State(guard): State<Arc<Guard>>,
    mut request: Request,
    next: Next,
) -> Response {
    let mut response = match guard.check(request.uri().path(), request.headers()) {
        Ok(Right::Read) if !request.method().is_safe() => Refusal::ReadOnly.into_response(),
        Ok(right) => {
            request.extensions_mut().insert(right);
            next.run(request).await
        }
        Err(refusal) => refusal.into_response(),
    };
    response
        .headers_mut()
        .extend(RESPONSE_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl Guard {
    pub fn new(settings: &DashboardSettings) -> Self {
        Self {
            allowed_hosts: settings.allowed_hosts.clone(),
            token: settings.token.clone(),
            read_only_token: settings.read_only_token.clone(),
        }
    }

    fn check(&self, path: &str, headers: &HeaderMap) -> Result<Right, Refusal> {
        if OPEN_PATHS.contains(&path) {
            return Ok(Right::Read);
        }
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text("host").filter(|host| self.knows(host)).ok_or(Refusal::UnknownHost)?;
        let is_own = |origin: &str| {
            origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host))
        };
        // A link from another site may open the page, and do no more.
        let from_elsewhere =
            path != "/" && matches!(text("sec-fetch-site"), Some("cross-site" | "same-site"));
        if from_elsewhere || !text("origin").is_none_or(is_own) {
            return Err(Refusal::OtherSite);
        }
        let Some(token) = &self.token else { return Ok(Right::Act) };
        let presented = text("authorization").and_then(presented_token).ok_or(Refusal::NoToken)?;
        let matches = |secret: &String| same_secret(&presented, secret.as_bytes());
        match (matches(token), self.read_only_token.as_ref().is_some_and(matches)) {
            (true, _) => Ok(Right::Act),
            (false, true) => Ok(Right::Read),
            (false, false) => Err(Refusal::NoToken),
        }
    }

    fn knows(&self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let name = authority.host();
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || name.eq_ignore_ascii_case("localhost")
            || self.allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }
}

/// A bearer token, or the password of basic authentication.
fn presented_token(authorization: &str) -> Option<Vec<u8>> {
    let (scheme, credentials) = authorization.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.into()),
        "basic" => Some(
            BASE64_STANDARD
                .decode(credentials)
                .ok()?
                .splitn(2, |byte| *byte == b':')
                .nth(1)?
                .into(),
        ),
        _ => None,
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::UnknownHost => (
                StatusCode::FORBIDDEN,
                "This host name is not among the dashboard's allowed-hosts.\n",
            )
                .into_response(),
            Self::OtherSite => {
                (StatusCode::FORBIDDEN, "Requests from other sites are refused.\n").into_response()
            }
            Self::ReadOnly => {
                (StatusCode::FORBIDDEN, "The read-only token changes nothing.\n").into_response()
            }
            Self::NoToken => {
                let challenge =
                    [(header::WWW_AUTHENTICATE, "Basic realm=\"slotmesh\", charset=\"UTF-8\"")];
                (
                    StatusCode::UNAUTHORIZED,
                    challenge,
                    "Give the dashboard's token as the password.\n",
                )
                    .into_response()
            }
        }
    }
}
