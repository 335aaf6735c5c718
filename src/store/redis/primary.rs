//! Finds the one server that takes our writes: directly, through Sentinel, or in a Cluster.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, InfoDict, RedisError, cmd};

use super::settings::{Node, Role, Settings, parse_node};
use crate::store::{Error, Result};

/// How long a call may go unanswered before the connection counts as dead.
pub const TIMEOUT: Duration = Duration::from_secs(3);

pub struct Primary {
    pub node: Node,
    pub client: Client,
    pub connection: MultiplexedConnection,
    info: InfoDict,
    /// The Sentinel that named it, and the name of its group.
    sentinel: Option<(MultiplexedConnection, String)>,
}

pub fn timeouts(response: Duration) -> AsyncConnectionConfig {
    AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(response))
}

impl Primary {
    /// Asks every node at once, so that a silent one delays nothing.
    pub async fn find(settings: &Settings) -> Result<Self> {
        use futures_util::StreamExt;
        let ask = |node: Node| async move { Self::by_way_of(settings, &node).await.map_err(|error| (node, error)) };
        let mut attempts: futures_util::stream::FuturesUnordered<_> = settings.nodes().into_iter().map(ask).collect();
        let mut problems = Vec::new();
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(primary) => return Ok(primary),
                Err((_, lasting @ Error::Lasting(_))) => return Err(lasting),
                Err(((host, port), error)) => problems.push(format!("{host}:{port}: {error}")),
            }
        }
        Err(Error::Lost(format!("cannot use Redis at {}", problems.join("; "))))
    }

    async fn by_way_of(settings: &Settings, node: &Node) -> Result<Self> {
        let mut primary = match &settings.sentinel_master {
            Some(group) => {
                let client = settings.client(node, Role::Sentinel)?;
                let sentinel = client.get_multiplexed_async_connection_with_config(&timeouts(TIMEOUT)).await?;
                let named = named_by(&sentinel, group).await?;
                Self { sentinel: Some((sentinel, group.clone())), ..Self::at(settings, named).await? }
            }
            None => Self::at(settings, node.clone()).await?,
        };
        if primary.fact("cluster_enabled") == "1" {
            primary = primary.owner_of_slot(settings).await?;
        }
        match &*primary.fact("role") {
            "slave" => Err(Error::Lost("it is a read-only replica".into())),
            _ if primary.fact("redis_mode") == "sentinel" || primary.fact("server_mode") == "sentinel" => {
                Err(Error::Lasting("store.url names a Sentinel; set store.sentinel_master too".into()))
            }
            _ => Ok(primary),
        }
    }

    async fn at(settings: &Settings, node: Node) -> Result<Self> {
        let client = settings.client(&node, Role::Data)?;
        let mut connection = client.get_multiplexed_async_connection_with_config(&timeouts(TIMEOUT)).await?;
        let info = cmd("INFO").query_async(&mut connection).await?;
        Ok(Self { node, client, connection, info, sentinel: None })
    }

    async fn owner_of_slot(mut self, settings: &Settings) -> Result<Self> {
        let tag = settings.prefix.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
        if tag.is_none_or(|(tag, _)| tag.is_empty()) {
            let problem = "Redis Cluster needs a hash tag in store.prefix, such as \"{streamcut}:\"";
            return Err(Error::Lasting(problem.into()));
        }
        let probe =
            cmd("EXISTS").arg(format!("{}streamcut:meta", settings.prefix)).exec_async(&mut self.connection).await;
        match probe.as_ref().err().and_then(RedisError::redirect_node).map(|(address, _)| parse_node(address)) {
            // An empty host means the one that answered.
            Some(Ok((host, port))) => {
                Self::at(settings, (if host.is_empty() { self.node.0 } else { host }, port)).await
            }
            _ => Ok(probe.map(|()| self)?),
        }
    }

    /// A deposed primary answers as before until it hears of the failover, so the Sentinel is asked again.
    pub async fn confirm(&self) -> Result<()> {
        match &self.sentinel {
            Some((sentinel, group)) if named_by(sentinel, group).await? != self.node => {
                Err(Error::Lost("Sentinel names another primary".into()))
            }
            _ => Ok(()),
        }
    }

    pub fn fact(&self, name: &str) -> String {
        self.info.get(name).unwrap_or_default()
    }

    /// Changes with every restart and every promotion.
    pub fn identity(&self) -> String {
        format!("{} {}", self.fact("run_id"), self.fact("master_replid"))
    }

    /// From INFO, since hosted services deny CONFIG.
    pub fn eviction_warning(&self) -> Option<String> {
        let policy = self.fact("maxmemory_policy");
        let could_evict = !matches!(&*policy, "noeviction" | "") && self.fact("maxmemory") != "0";
        could_evict
            .then(|| format!("Redis may evict revocations under maxmemory-policy {policy}; set it to noeviction"))
    }
}

async fn named_by(sentinel: &MultiplexedConnection, group: &str) -> Result<Node> {
    let named: Option<Node> =
        cmd("SENTINEL").arg("get-master-addr-by-name").arg(group).query_async(&mut sentinel.clone()).await?;
    named.ok_or_else(|| Error::Lost(format!("Sentinel knows no primary named {group:?}; check store.sentinel_master")))
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        // Redis before 7 wraps the errors of a script's commands in one of its own.
        let is_full = ["OOM ", "MISCONF ", "NOREPLICAS "].iter().any(|code| {
            error.code() == Some(code.trim_end()) || error.detail().is_some_and(|detail| detail.contains(code))
        });
        match error.code() {
            Some("EPOCH") => Self::other_epoch(),
            Some("NOTMEMBER") => Self::not_a_member(),
            Some("FORMAT") => Self::newer_format("Redis", error.detail().unwrap_or_default()),
            _ if is_full => Self::Refused(format!("Redis takes no writes: {error}")),
            _ => Self::Lost(error.to_string()),
        }
    }
}
