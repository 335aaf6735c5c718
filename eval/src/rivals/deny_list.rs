//! The revoked sessions, wherever a rival keeps them.

use anyhow::{Context, bail};
use redis::AsyncTypedCommands;
use redis::aio::MultiplexedConnection;
use serde_json::{Value, json};

use super::openfga::tuple;

const KEPT_SECONDS: u64 = 86_400;

#[derive(Clone, Debug, clap::Args)]
pub struct Place {
    /// Keep the deny list in this Redis
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// Or in this OPA's data
    #[arg(long, value_name = "URL")]
    opa: Option<String>,
    /// Or in this OpenFGA store, under this model
    #[arg(long, num_args = 2, value_names = ["URL", "MODEL"])]
    openfga: Vec<String>,
}

#[derive(Clone)]
pub enum DenyList {
    Redis(MultiplexedConnection),
    Opa { http: reqwest::Client, url: String },
    OpenFga { http: reqwest::Client, url: String, model: String },
}

impl DenyList {
    pub async fn open(Place { redis, opa, openfga }: Place) -> anyhow::Result<Self> {
        let http = crate::http_kept_alive();
        Ok(match (redis, opa, &openfga[..]) {
            (Some(url), None, []) => {
                let patient = redis::AsyncConnectionConfig::new().set_response_timeout(Some(crate::PATIENCE));
                Self::Redis(redis::Client::open(url)?.get_multiplexed_async_connection_with_config(&patient).await?)
            }
            (None, Some(url), []) => Self::Opa { http, url },
            (None, None, [url, model]) => Self::OpenFga { http, url: url.clone(), model: model.clone() },
            _ => bail!("give one of --redis, --opa and --openfga"),
        })
    }

    pub async fn add(&self, session: &str) -> anyhow::Result<()> {
        let request = match self {
            Self::Redis(redis) => return Ok(redis.clone().set_ex(key(session), 1, KEPT_SECONDS).await?),
            Self::Opa { http, url } => http.put(format!("{url}/v1/data/revoked/{session}")).json(&true),
            Self::OpenFga { http, url, model } => http
                .post(format!("{url}/write"))
                .json(&json!({"authorization_model_id": model, "writes": {"tuple_keys": [tuple(session, "revoked")]}})),
        };
        request.send().await?.error_for_status()?.bytes().await?;
        Ok(())
    }

    pub async fn has(&self, session: &str) -> anyhow::Result<bool> {
        match self {
            Self::Redis(redis) => Ok(redis.clone().exists(key(session)).await?),
            Self::Opa { .. } => bail!("OPA reads its deny list itself"),
            Self::OpenFga { http, url, model } => {
                let check = json!({"authorization_model_id": model, "tuple_key": tuple(session, "can_call")});
                let answer = http.post(format!("{url}/check")).json(&check).send().await?.error_for_status()?;
                Ok(!answer.json::<Value>().await?["allowed"].as_bool().context("OpenFGA gave no verdict")?)
            }
        }
    }
}

fn key(session: &str) -> String {
    format!("deny:sid:{session}")
}
