//! Accepts connections, with TLS where it is set, and within bounds.

mod places;
mod rate;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};

use self::places::Places;
pub use self::rate::RateLimit;
use self::tls::Tls;
use crate::settings::Section;
use crate::telemetry::Throttle;

/// For a TLS handshake, a request's headers, and its body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// After this an HTTP connection takes no new request, and after as long again it is closed.
const HTTP_CONNECTION_LIFE: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub struct Settings {
    pub name: &'static str,
    pub address: SocketAddr,
    tls: Option<Tls>,
}

impl Settings {
    pub fn read(name: &'static str, default_port: u16, listen: &mut Section, tls: &mut Section) -> Self {
        let parse = |text: &str| {
            let address = text.replace("localhost:", "127.0.0.1:").parse();
            address.map_err(|_| format!("{text:?} is not an address and port, such as \"127.0.0.1:{default_port}\""))
        };
        let address = listen.parsed(name, parse).unwrap_or(([127, 0, 0, 1], default_port).into());
        Self { name, address, tls: Tls::read(&mut tls.section(name)) }
    }

    pub fn is_exposed_in_plain_text(&self) -> bool {
        self.tls.is_none() && !self.address.ip().is_loopback()
    }

    pub fn is_open_to_any_client(&self) -> bool {
        !self.tls.as_ref().is_some_and(Tls::checks_clients) && !self.address.ip().is_loopback()
    }

    pub fn bind(&self) -> Result<Listener, String> {
        let bind = || -> io::Result<_> {
            let socket =
                if self.address.is_ipv4() { tokio::net::TcpSocket::new_v4() } else { tokio::net::TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(self.address)?;
            let socket = socket.listen(4096)?;
            Ok(Listener { address: socket.local_addr()?, socket: socket.into_std()?, settings: self.clone() })
        };
        bind().map_err(|error| format!("listen.{}: cannot listen on {}: {error}", self.name, self.address))
    }
}

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Listener {
    pub address: SocketAddr,
    /// Not yet tied to a runtime.
    socket: std::net::TcpListener,
    settings: Settings,
}

/// The caller's address, among a request's extensions.
#[derive(Clone, Copy)]
pub struct Peer(pub SocketAddr);

impl Listener {
    pub async fn serve<F>(self, handle: impl Fn(Box<dyn Io>, Peer) -> F + Send + Sync + 'static) -> io::Error
    where
        F: Future<Output = ()> + Send,
    {
        static THROTTLE: Throttle = Throttle::per_second(1);
        let Settings { name: port, tls, .. } = self.settings;
        let warn = move |problem: &dyn std::fmt::Display| {
            if THROTTLE.allows() {
                tracing::warn!(port, %problem, "cannot take a connection");
            }
        };
        let socket = match TcpListener::from_std(self.socket) {
            Ok(socket) => socket,
            Err(error) => return error,
        };
        let (handle, places) = (Arc::new(handle), Places::default());
        loop {
            let Ok((connection, peer)) = socket.accept().await.inspect_err(|error| warn(error)) else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            let Ok(place) = places.take(peer.ip()).inspect_err(|problem| warn(problem)) else { continue };
            let (handle, acceptor) = (handle.clone(), tls.as_ref().map(Tls::acceptor));
            tokio::spawn(async move {
                let _place = place;
                let _ = connection.set_nodelay(true);
                let io: Box<dyn Io> = match acceptor {
                    None => Box::new(connection),
                    Some(acceptor) => match timeout(READ_TIMEOUT, acceptor.accept(connection)).await {
                        Ok(Ok(secured)) => Box::new(secured),
                        // A TCP probe hangs up without a word.
                        Ok(Err(error)) if error.kind() != io::ErrorKind::UnexpectedEof => return warn(&error),
                        _ => return,
                    },
                };
                handle(io, Peer(peer)).await;
            });
        }
    }

    pub async fn serve_http(self, router: Router) -> io::Error {
        self.serve(move |io, peer| serve_http(io, peer, TowerToHyperService::new(router.clone()))).await
    }
}

async fn serve_http(io: Box<dyn Io>, peer: Peer, router: TowerToHyperService<Router>) {
    let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(peer);
        router.call(request)
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT).max_buf_size(128 << 10);
    builder.http2().timer(TokioTimer::new()).max_header_list_size(128 << 10);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(io), service));
    if timeout(HTTP_CONNECTION_LIFE, &mut connection).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(HTTP_CONNECTION_LIFE, connection).await;
    }
}

pub async fn read_body(body: Body, max_bytes: usize) -> Result<Bytes, String> {
    use futures_util::StreamExt;
    // An oversized body is read on for a while, or its sender would see a reset and not our answer.
    const MAX_DISCARDED: usize = 16 << 20;
    let read = async {
        let (mut chunks, mut kept, mut length) = (body.into_data_stream(), Vec::new(), 0);
        while let Some(chunk) = chunks.next().await.filter(|_| length <= MAX_DISCARDED) {
            let chunk = chunk.map_err(|_| "the body was cut short".to_owned())?;
            length += chunk.len();
            if length <= max_bytes {
                kept.extend_from_slice(&chunk);
            }
        }
        if length <= max_bytes { Ok(kept.into()) } else { Err(format!("the body is larger than {max_bytes} bytes")) }
    };
    timeout(READ_TIMEOUT, read).await.map_err(|_| format!("the body did not arrive within {READ_TIMEOUT:?}"))?
}

/// The token in an `Authorization: Bearer` header.
pub fn bearer(headers: &http::HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(http::header::AUTHORIZATION)?.to_str().ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}
