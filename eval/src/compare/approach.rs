//! The approaches that are compared, and how each is set up.

use serde::Serialize;
use serde_json::json;

use crate::client::Client;
use crate::envoy::{Bootstrap, Envoy};
use crate::pair::Pair;
use crate::process::{Port, Process};
use crate::redis::Redis;
use crate::rivals::opa::Opa;
use crate::rivals::openfga::OpenFga;
use crate::rivals::{behind_ext_authz, behind_istio_custom};
use crate::stand::Plan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Approach {
    StreamcutMessages,
    StreamcutHeaders,
    Opa,
    IstioCustom,
    Openfga,
    MaxStreamDuration,
    CheckEachMessage,
}

impl Approach {
    pub fn name(self) -> &'static str {
        match self {
            Self::StreamcutMessages => "streamcut, `messages`",
            Self::StreamcutHeaders => "streamcut, `headers`",
            Self::Opa => "OPA",
            Self::IstioCustom => "Istio CUSTOM's filters",
            Self::Openfga => "OpenFGA",
            Self::MaxStreamDuration => "`max_stream_duration: 2s`",
            Self::CheckEachMessage => "Service checks each message",
        }
    }

    pub fn is_ours(self) -> bool {
        matches!(self, Self::StreamcutMessages | Self::StreamcutHeaders)
    }
}

/// An approach, running. It has an Envoy process to itself, so that what it costs Envoy when idle can be told.
pub struct Contender {
    pub approach: Approach,
    pub client: Client,
    pub events_url: String,
    pub envoy: Envoy,
    backing: Backing,
}

enum Backing {
    Streamcut(Box<Pair>),
    Rival { glue: Box<Process>, keeper: Box<Keeper>, _port: Port },
}

/// Who keeps a rival's deny list.
enum Keeper {
    Redis(Redis),
    Opa(Opa),
    OpenFga(OpenFga),
}

impl Contender {
    pub async fn start(approach: Approach, plan: &Plan, service: &Port) -> Self {
        let (backing, events_url, envoy) = match approach {
            Approach::StreamcutMessages => streamcut("messages", plan, service).await,
            Approach::StreamcutHeaders => streamcut("headers", plan, service).await,
            _ => rival(approach, plan, service).await,
        };
        let client = envoy.client();
        // Nobody's first trial should pay for a first connection, or for compiling a policy.
        assert_eq!(client.knock(&plan.provider.sign_in("warm-up").token).await, "admitted", "{approach:?}");
        Self { approach, client, events_url, envoy, backing }
    }

    /// What it runs beside Envoy.
    pub fn processes(&self) -> Vec<(&'static str, &Process)> {
        match &self.backing {
            Backing::Streamcut(pair) => vec![
                ("replica", &pair.holder.process),
                ("second replica", &pair.receiver.process),
                ("Redis", &pair.redis.process),
            ],
            Backing::Rival { glue, keeper, .. } => match &**keeper {
                Keeper::Redis(redis) if self.approach == Approach::CheckEachMessage => {
                    vec![("service", glue), ("Redis", &redis.process)]
                }
                Keeper::Redis(redis) => vec![("authoriser", glue), ("Redis", &redis.process)],
                Keeper::Opa(opa) => vec![("OPA", &opa.process), ("event receiver", glue)],
                Keeper::OpenFga(openfga) => vec![("OpenFGA", &openfga.process), ("adapter", glue)],
            },
        }
    }
}

async fn streamcut(mode: &str, plan: &Plan, service: &Port) -> (Backing, String, Envoy) {
    let pair = Pair::start(plan).await;
    let envoy = Envoy::start(Bootstrap::shipped(mode), &[pair.holder.processor.number], service.number).await;
    let events_url = pair.events_url();
    (Backing::Streamcut(Box::new(pair)), events_url, envoy)
}

async fn rival(approach: Approach, plan: &Plan, service: &Port) -> (Backing, String, Envoy) {
    let keeper = match approach {
        Approach::Opa => Keeper::Opa(Opa::start(&plan.provider).await),
        Approach::Openfga => Keeper::OpenFga(OpenFga::start().await),
        _ => Keeper::Redis(Redis::start().await),
    };
    let place: &[&str] = match &keeper {
        Keeper::Redis(redis) => &["--redis", &redis.url()],
        Keeper::Opa(opa) => &["--opa", &opa.api.url("")],
        Keeper::OpenFga(openfga) => &["--openfga", &openfga.store_url, &openfga.model],
    };
    let (port, is_service) = (Port::reserve(), approach == Approach::CheckEachMessage);
    let command = [if is_service { "checking-service" } else { "authoriser" }, &port.address(), &plan.provider.issuer];
    let glue = Process::of_our_own(&[&command, place].concat()).listening_on(&[&port]).await;
    let bootstrap = match (approach, &keeper) {
        (_, Keeper::Opa(opa)) => behind_ext_authz(&opa.ext_authz),
        (Approach::IstioCustom, _) => behind_istio_custom(&port),
        (Approach::MaxStreamDuration, _) => {
            behind_ext_authz(&port).with_manager(json!({"common_http_protocol_options": {"max_stream_duration": "2s"}}))
        }
        (Approach::CheckEachMessage, _) => behind_ext_authz(&port).with_filters_instead(Vec::new()),
        _ => behind_ext_authz(&port),
    };
    let envoy = Envoy::start(bootstrap, &[], if is_service { port.number } else { service.number }).await;
    let events_url = port.url("/ssf/events");
    (Backing::Rival { glue: Box::new(glue), keeper: Box::new(keeper), _port: port }, events_url, envoy)
}
