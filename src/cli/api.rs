//! Calls the admin API.

use std::io::{IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use http::{Method, StatusCode};
use reqwest::{Certificate, Client, ClientBuilder, Identity, RequestBuilder};
use serde_json::Value;
use url::Url;

use super::Failure;
use super::arguments::Connection;
use crate::identity::{MAX_TOKEN_BYTES, Sample};
use crate::settings::WatchedFile;
use crate::text::with_causes;
use crate::web::Reply;

const MAX_REPLY_BYTES: usize = 256 << 20;
/// The longest `admin.receipt_timeout`, after the longest list.
const ANSWER_WITHIN: Duration = Duration::from_secs(200);

pub struct Api {
    client: Client,
    base: Url,
    token: String,
}

impl Api {
    pub fn new(connection: &Connection) -> Result<Self, Failure> {
        let base = http_url(&connection.admin, "--admin")?;
        let token = match (std::env::var("STREAMCUT_ADMIN_TOKEN"), std::env::var_os("STREAMCUT_ADMIN_TOKEN_FILE")) {
            (Ok(token), _) if !token.trim().is_empty() => token.trim().to_owned(),
            (_, Some(path)) => read(path.as_ref())?,
            _ => {
                return Err(Failure::usage(
                    "there is no admin token; set STREAMCUT_ADMIN_TOKEN to one of [[admin.tokens]]",
                ));
            }
        };
        Ok(Self { client: build(client_for(&base, connection)?.timeout(ANSWER_WITHIN))?, base, token })
    }

    pub async fn get(&self, path: &str, query: &[(&str, String)]) -> Result<Value, Failure> {
        self.send(self.request(Method::GET, path).query(query)).await
    }

    pub async fn post(&self, path: &str, body: &Value) -> Result<Value, Failure> {
        self.send(self.request(Method::POST, path).json(body)).await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client
            .request(method, format!("{}{path}", self.base.as_str().trim_end_matches('/')))
            .bearer_auth(&self.token)
    }

    /// A receipt is an answer even when it says that nothing is stored.
    async fn send(&self, request: RequestBuilder) -> Result<Value, Failure> {
        let next_step = "give a running replica's admin port with --admin or STREAMCUT_ADMIN_URL";
        let reply = Reply::to(request, MAX_REPLY_BYTES)
            .await
            .map_err(|problem| format!("cannot reach {problem}; {next_step}"))?;
        let body = serde_json::from_slice::<Value>(&reply.body).ok().filter(Value::is_object);
        let body = body
            .ok_or_else(|| format!("the server answered {}, and not as streamcut does; {next_step}", reply.status))?;
        let problem =
            body["error"].as_str().map_or_else(|| format!("the server answered {}", reply.status), str::to_owned);
        match reply.status {
            status if status.is_success() || body["stored"] == false => Ok(body),
            StatusCode::BAD_REQUEST => Err(Failure::usage(problem)),
            StatusCode::UNAUTHORIZED => {
                Err("the admin token was refused; set STREAMCUT_ADMIN_TOKEN to one of [[admin.tokens]]"
                    .to_owned()
                    .into())
            }
            _ => Err(problem.into()),
        }
    }
}

pub fn http_url(text: &str, flag: &str) -> Result<Url, Failure> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.password().is_none());
    url.ok_or_else(|| {
        Failure::usage(format!("{flag} needs a URL that begins with http:// or https://, and has no password"))
    })
}

pub fn client_for(url: &Url, connection: &Connection) -> Result<ClientBuilder, Failure> {
    let mut builder =
        Client::builder().connect_timeout(Duration::from_secs(5)).redirect(reqwest::redirect::Policy::none());
    if url.scheme() == "http" {
        // The system's roots are not needed, and a container may have none.
        return Ok(builder.tls_certs_only([]).no_proxy());
    }
    let unreadable = |flag: &str| Failure::usage(format!("{flag} does not hold what it should, in PEM"));
    if let Some(path) = &connection.ca_file {
        let roots = Certificate::from_pem_bundle(read(path)?.as_bytes()).ok().filter(|roots| !roots.is_empty());
        builder = builder.tls_certs_merge(roots.ok_or_else(|| unreadable("--ca-file"))?);
    }
    if let Some((certificate, key)) = connection.cert_file.as_ref().zip(connection.key_file.as_ref()) {
        let pem = format!("{}\n{}\n", read(certificate)?, read(key)?);
        builder =
            builder.identity(Identity::from_pem(pem.as_bytes()).map_err(|_| unreadable("--cert-file or --key-file"))?);
    }
    Ok(builder)
}

pub fn build(builder: ClientBuilder) -> Result<Client, String> {
    builder.build().map_err(|error| with_causes(&error))
}

fn read(path: &Path) -> Result<String, Failure> {
    Ok(WatchedFile::open(path).map_err(Failure::usage)?.contents().to_string())
}

/// Credentials come by standard input, since arguments show in the process list and the shell's history.
pub fn sample_from_stdin(may_be_empty: bool) -> Result<Sample, Failure> {
    let mut bytes = Vec::new();
    let limit = MAX_TOKEN_BYTES as u64 + 1024;
    if !(may_be_empty && std::io::stdin().is_terminal()) {
        std::io::stdin()
            .take(limit)
            .read_to_end(&mut bytes)
            .map_err(|error| format!("cannot read standard input: {error}"))?;
    }
    match Sample::parse(&String::from_utf8_lossy(&bytes)) {
        Ok(sample) if sample.is_empty() && !may_be_empty => {
            Err(Failure::usage("standard input is empty; give the token there"))
        }
        parsed => parsed.map_err(|problem| Failure::usage(format!("standard input: {problem}"))),
    }
}
