//! Which requests need a token.

use percent_encoding::percent_decode_str;

use super::Request;
use crate::settings::Section;

/// From the most lenient to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Ignored,
    Optional,
    Required,
}

const NEEDS: &[(&str, Need)] =
    &[("required", Need::Required), ("optional", Need::Optional), ("ignored", Need::Ignored)];

#[derive(Clone, Debug)]
pub struct Routes {
    exceptions: Vec<Route>,
    otherwise: Need,
}

#[derive(Clone, Debug)]
struct Route {
    prefix: String,
    host: Option<String>,
    methods: Option<Vec<String>>,
    need: Need,
}

impl Routes {
    pub fn read(root: &mut Section, streams: &mut Section) -> Self {
        let path =
            |text: &str| if text.starts_with('/') { Ok(text.to_owned()) } else { Err("must begin with /".into()) };
        let route = |mut section: Section| Route {
            prefix: section.require("prefix").parsed("prefix", path).unwrap_or_default(),
            host: section.text("host"),
            methods: section.texts("methods"),
            need: section.require("token").choice("token", NEEDS).unwrap_or(Need::Required),
        };
        Self {
            exceptions: root.sections("routes").into_iter().map(route).collect(),
            otherwise: streams.choice("token", NEEDS).unwrap_or(Need::Required),
        }
    }

    pub fn is_public(&self, prefix: &str) -> bool {
        for route in &self.exceptions {
            let covers = prefix.starts_with(&route.prefix);
            match route.need {
                Need::Ignored if covers && route.host.is_none() && route.methods.is_none() => return true,
                Need::Optional | Need::Required if covers || route.prefix.starts_with(prefix) => return false,
                _ => {}
            }
        }
        self.otherwise == Need::Ignored
    }

    /// A service may read a path as it was sent or as it tidies up, so the stricter of the two applies.
    pub fn need(&self, request: &Request) -> Need {
        if self.exceptions.is_empty() {
            return self.otherwise;
        }
        let need_of = |path: &str| {
            self.exceptions.iter().find(|route| route.matches(path, request)).map_or(self.otherwise, |route| route.need)
        };
        let path = request.path();
        tidied(&path).map_or(Need::Required, |tidied| need_of(&path).max(need_of(&tidied)))
    }
}

impl Route {
    fn matches(&self, path: &str, request: &Request) -> bool {
        let is_host = |wanted: &String| {
            let authority = request.header(":authority");
            let without_port = authority
                .rsplit_once(':')
                .filter(|(_, port)| !port.contains(']'))
                .map_or(&*authority, |(host, _)| host);
            [&*authority, without_port.trim_end_matches('.')].iter().any(|host| host.eq_ignore_ascii_case(wanted))
        };
        let is_method = |wanted: &String| wanted.eq_ignore_ascii_case(&request.header(":method"));
        (path.starts_with(&self.prefix) || path.starts_with(&*percent_decode_str(&self.prefix).decode_utf8_lossy()))
            && self.host.as_ref().is_none_or(is_host)
            && self.methods.as_ref().is_none_or(|methods| methods.iter().any(is_method))
    }
}

/// The path decoded, with single slashes and no `;parameters`. `None` if it could lead anywhere.
fn tidied(path: &str) -> Option<String> {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let decoded = decode(&decode(&decode(path)));
    if decode(&decoded) != decoded {
        return None;
    }
    let mut tidied = String::new();
    for segment in decoded.split(['/', '\\']).skip(1) {
        let name = segment.split([';', '?', '#', '\0']).next().unwrap_or_default();
        if matches!(name.trim(), "." | "..") {
            return None;
        }
        if !tidied.ends_with('/') {
            tidied.push('/');
        }
        tidied.push_str(name);
    }
    Some(tidied)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::read_for_test;

    fn need(method: &str, host: &str, path: &str) -> Need {
        let toml = r#"
            streams.token = "optional"
            routes = [
                { prefix = "/admin/", token = "required" },
                { prefix = "/public/", token = "ignored" },
                { prefix = "/", host = "docs.example", methods = ["get"], token = "ignored" },
            ]"#;
        let routes = read_for_test(toml, |root| {
            let mut streams = root.section("streams");
            Routes::read(root, &mut streams)
        });
        routes.need(&Request::of(&[(":method", method), (":authority", host), (":path", path)]))
    }

    #[test]
    fn the_first_matching_route_wins() {
        assert_eq!(need("GET", "a", "/public/a..b/.c?x=/../"), Need::Ignored);
        assert_eq!(need("GET", "Docs.Example:443", "/guide"), Need::Ignored);
        assert_eq!(need("GET", "docs.example", "/admin/"), Need::Required);
        assert_eq!(need("POST", "docs.example", "/guide"), Need::Optional);
        assert_eq!(need("GET", "a", "/publicity"), Need::Optional);
    }

    #[test]
    fn no_spelling_of_a_path_escapes_its_route() {
        let climbing =
            ["../a", "%2e%2E/a", ".%2e%2fa", "%252e%252e/a", "..;x/a", "..\\a", "./a", "..", "%2525252e%2525252e/a"];
        for path in climbing.map(|rest| format!("/public/{rest}")) {
            assert_eq!(need("GET", "a", &path), Need::Required, "{path}");
        }
        for path in ["//admin/a", "/%61dmin/a", "/admin;x/a", "/admin%2fa"] {
            assert_eq!(need("GET", "a", path), Need::Required, "{path}");
        }
    }
}
