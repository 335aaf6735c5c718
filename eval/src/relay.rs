//! A TCP relay that can cut, delay or swallow what passes through it.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::process::Port;
use crate::{Task, spawn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Sound,
    Delayed(Duration),
    /// Connections stay open and nothing moves, as over a dead route.
    Silent,
    /// Connections are closed, and new ones too.
    Cut,
}

pub struct Relay {
    pub port: Port,
    link: watch::Sender<Link>,
    _task: Task,
}

impl Relay {
    pub async fn to(target: &Port) -> Self {
        let (port, link, target) = (Port::reserve(), watch::Sender::new(Link::Sound), target.address());
        let (listener, state) = (TcpListener::bind(port.address()).await.expect("a reserved port"), link.subscribe());
        let task = spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((near, _)) = listener.accept().await {
                connections.spawn(carry(near, target.clone(), state.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { port, link, _task: task }
    }

    pub fn set(&self, link: Link) {
        self.link.send_replace(link);
    }
}

async fn carry(mut near: TcpStream, target: String, mut link: watch::Receiver<Link>) -> std::io::Result<()> {
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
    let (there, back) = (copy(near_in, far_out, link.clone()), copy(far_in, near_out, link.clone()));
    tokio::select! {
        biased;
        _ = link.wait_for(|&link| link == Link::Cut) => Ok(()),
        ended = there => ended,
        ended = back => ended,
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut link: watch::Receiver<Link>,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    loop {
        let length = from.read(&mut buffer).await;
        let state = link.wait_for(|&link| link != Link::Silent).await.map(|link| *link);
        if let Ok(Link::Delayed(delay)) = state {
            tokio::time::sleep(delay).await;
        }
        match length? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length]).await?,
        }
    }
}
