//! Where Redis is, and how to sign in to it.

use redis::{Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, RedisResult, TlsCertificates};

use crate::settings::{Secret, Section, WatchedFile};

pub type Node = (String, u16);

#[derive(Clone, Debug)]
pub struct Settings {
    pub prefix: String,
    /// When set, the nodes are Sentinels.
    pub sentinel_master: Option<String>,
    url: Secret,
    other_nodes: Vec<Node>,
    login: Login,
    sentinel_login: Login,
    ca: Option<WatchedFile>,
    client_certificate: Option<(WatchedFile, WatchedFile)>,
}

#[derive(Clone, Debug)]
struct Login {
    username: Option<String>,
    password: Option<Secret>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Data,
    Sentinel,
}

impl Settings {
    /// `None` when there is no URL.
    pub fn read(section: &mut Section) -> Option<Self> {
        let has_url = section.has("url") || section.has("url_file");
        for key in ["username", "password", "password_file", "other_nodes", "sentinel_master", "ca_file", "cert_file"] {
            if section.has(key) && !has_url {
                section.mistake(key, "is for Redis, so store.url is required too");
            }
        }
        let url = section.secret("url");
        match url.as_ref().map(|url| parse_url(&url.reveal())) {
            Some(Err(problem)) => section.mistake("url", problem),
            Some(Ok(info))
                if matches!(info.addr(), ConnectionAddr::Tcp(..))
                    && (section.has("ca_file") || section.has("cert_file")) =>
            {
                section.mistake("url", "must begin with rediss:// for ca_file and cert_file to be used");
            }
            _ => {}
        }
        let mut login = |prefix: &str| Login {
            username: section.text(&format!("{prefix}username")),
            password: section.secret(&format!("{prefix}password")),
        };
        let (login, sentinel_login) = (login(""), login("sentinel_"));
        let prefix = section.text_or_empty("prefix").unwrap_or_default();
        let sentinel_master = section.text("sentinel_master");
        let other_nodes = section.list("other_nodes", parse_node).unwrap_or_default();
        let (ca, client_certificate) = (section.file("ca_file"), section.certificate_and_key());
        Some(Self { prefix, sentinel_master, url: url?, other_nodes, login, sentinel_login, ca, client_certificate })
    }

    pub fn nodes(&self) -> Vec<Node> {
        let first = parse_url(&self.url.reveal()).ok().and_then(|info| match info.addr().clone() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => Some((host, port)),
            _ => None,
        });
        first.into_iter().chain(self.other_nodes.iter().cloned()).collect()
    }

    /// Reads the secrets anew each time.
    pub fn client(&self, (host, port): &Node, role: Role) -> RedisResult<Client> {
        let info = parse_url(&self.url.reveal()).map_err(std::io::Error::other)?;
        let (mut redis, login) = match role {
            Role::Data => (info.redis_settings().clone(), &self.login),
            Role::Sentinel => (Default::default(), &self.sentinel_login),
        };
        if let Some(username) = &login.username {
            redis = redis.set_username(username);
        }
        if let Some(password) = &login.password {
            redis = redis.set_password(&*password.reveal());
        }
        let is_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
        let info = info.set_redis_settings(redis.set_skip_set_lib_name()).set_tcp_settings(tcp);
        if !is_tls {
            return Client::open(info.set_addr(ConnectionAddr::Tcp(host.clone(), *port)));
        }
        let bytes = |file: &WatchedFile| file.contents().as_bytes().to_vec();
        let pair = |(cert, key): &(_, _)| ClientTlsConfig { client_cert: bytes(cert), client_key: bytes(key) };
        let certificates = TlsCertificates {
            client_tls: self.client_certificate.as_ref().map(pair),
            root_cert: self.ca.as_ref().map(bytes),
        };
        let address = ConnectionAddr::TcpTls { host: host.clone(), port: *port, insecure: false, tls_params: None };
        Client::build_with_tls(info.set_addr(address), certificates)
    }
}

/// The message never repeats the URL, which may hold a password.
fn parse_url(url: &str) -> Result<ConnectionInfo, &'static str> {
    let info = url.parse::<ConnectionInfo>().ok();
    let info = info
        .filter(|info| matches!(info.addr(), ConnectionAddr::Tcp(..) | ConnectionAddr::TcpTls { insecure: false, .. }));
    info.ok_or("is not a Redis URL; write one like redis://HOST:6379 or rediss://HOST:6379/0")
}

pub fn parse_node(text: &str) -> Result<Node, String> {
    let node = text
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host.trim_matches(['[', ']']).to_owned(), port.parse().ok()?)));
    node.filter(|(host, _)| !host.contains(['/', '@'])).ok_or_else(|| "each must be HOST:PORT".to_owned())
}
