//! The places in a request where a token may be.

use std::str::FromStr;

use super::{Denial, Request};
use crate::text::quoted;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TokenSource {
    Authorization,
    Header(String),
    Cookie(String),
    Query(String),
    WebSocketProtocol(String),
    /// Gives claims that Envoy verified, and no text.
    JwtAuthn,
}

impl FromStr for TokenSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':').unwrap_or((text, "")) {
            ("authorization", "") => Ok(Self::Authorization),
            ("jwt_authn", "") => Ok(Self::JwtAuthn),
            ("header", name) if http::HeaderName::from_str(name).is_ok() => Ok(Self::Header(name.to_ascii_lowercase())),
            ("cookie", name) if !name.is_empty() => Ok(Self::Cookie(name.into())),
            ("query", name) if !name.is_empty() => Ok(Self::Query(name.into())),
            ("websocket-protocol", prefix) if !prefix.is_empty() => Ok(Self::WebSocketProtocol(prefix.into())),
            _ => Err(format!(
                "{} is not one of authorization, header:NAME, cookie:NAME, query:NAME, websocket-protocol:PREFIX, jwt_authn",
                quoted(text)
            )),
        }
    }
}

/// Looks at every copy in every source: if the service read one token and streamcut another, a revoked
/// user could hide behind a good token.
pub fn find(sources: &[TokenSource], request: &Request) -> Result<Option<String>, Denial> {
    let mut found: Option<String> = None;
    let mut differ = false;
    let mut offer = |token: &str| match (token.trim(), &found) {
        ("", _) => {}
        (token, Some(first)) => differ |= token != first,
        (token, None) => found = Some(token.to_owned()),
    };
    for source in sources {
        // Envoy joins repeated headers with commas, and a token has none.
        let mut each = |header: &str, separator: char, pick: &dyn Fn(&str) -> Option<&str>| {
            for value in request.values(header) {
                value.split(separator).filter_map(|item| pick(item.trim())).for_each(&mut offer);
            }
        };
        match source {
            TokenSource::Authorization => each("authorization", ',', &after_scheme),
            TokenSource::Header(name) => each(name, ',', &|item| after_scheme(item).or(Some(item))),
            TokenSource::WebSocketProtocol(prefix) => {
                each("sec-websocket-protocol", ',', &|item| item.strip_prefix(prefix))
            }
            TokenSource::Cookie(name) => each("cookie", ';', &|pair| {
                pair.split_once('=')
                    .filter(|(key, _)| key.trim() == name)
                    .map(|(_, value)| value.trim().trim_matches('"'))
            }),
            TokenSource::Query(name) => {
                let path = request.header(":path");
                let query = path.split_once('?').map_or("", |(_, query)| query);
                url::form_urlencoded::parse(query.as_bytes())
                    .filter(|(key, _)| key == name)
                    .for_each(|(_, value)| offer(&value));
            }
            TokenSource::JwtAuthn => {}
        }
    }
    if differ { Err(Denial::TwoTokens) } else { Ok(found) }
}

fn after_scheme(credentials: &str) -> Option<&str> {
    let (scheme, token) = credentials.split_once([' ', '\t'])?;
    ["bearer", "dpop"].iter().any(|known| scheme.eq_ignore_ascii_case(known)).then_some(token)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::revocation::arbitrary::seeded;

    fn found(headers: &[(&str, &str)]) -> Result<Option<String>, Denial> {
        let sources = ["authorization", "header:X-Token", "cookie:at", "query:at", "websocket-protocol:bearer."];
        find(&sources.map(|source| source.parse().unwrap()), &Request::of(headers))
    }

    #[test]
    fn each_source_yields_the_token() {
        for header in [
            ("authorization", "bEARER \t t.0="),
            ("authorization", "DPoP t.0="),
            ("x-token", "t.0="),
            ("x-token", "Bearer t.0="),
            ("cookie", "cat=1; at=\"t.0=\"; b"),
            (":path", "/p?x=1&%61t=t.0%3D"),
            ("sec-websocket-protocol", "chat, bearer.t.0="),
        ] {
            assert_eq!(found(&[header]), Ok(Some("t.0=".into())), "{header:?}");
        }
        assert_eq!(found(&[("authorization", "Basic dTpw"), ("cookie", "at=")]), Ok(None));
    }

    #[test]
    fn a_second_token_cannot_hide_anywhere() {
        assert_eq!(found(&[("authorization", "Bearer a"), ("cookie", "at=a")]), Ok(Some("a".into())));
        for headers in [
            &[("authorization", "Bearer a,Bearer b")][..],
            &[("authorization", "Bearer a"), ("authorization", "Bearer b")],
            &[("cookie", "at=a; at=b")],
            &[(":path", "/?at=a&at=b")],
            &[("x-token", "a"), ("sec-websocket-protocol", "bearer.b")],
        ] {
            assert_eq!(found(headers), Err(Denial::TwoTokens), "{headers:?}");
        }
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn fuzz_no_other_header_displaces_the_token(
            name in prop::sample::select(vec!["authorization", "x-token", "cookie", ":path", "sec-websocket-protocol"]),
            noise in r#"(Bearer|bearer\.|at|[=;,?&% \t"]|%ff|é|\PC){0,12}"#,
        ) {
            let verdict = found(&[(name, &noise), ("authorization", "Bearer the-token")]);
            prop_assert!(verdict == Ok(Some("the-token".into())) || verdict == Err(Denial::TwoTokens));
        }
    }
}
