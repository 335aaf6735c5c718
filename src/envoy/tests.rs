//! Faults that cannot be brought about from outside the process, through real Envoy.

use futures_util::FutureExt;
use serde_json::json;
use streamcut_eval::client::Kind;
use streamcut_eval::envoy::{Bootstrap, Envoy};
use streamcut_eval::provider::Provider;
use streamcut_eval::service::Service;
use tokio_util::sync::CancellationToken;

use super::server::{Tasks, serve_on};
use super::*;
use crate::config::Config;

/// When told to, each channel's task panics or is dropped.
#[derive(Clone)]
struct Doomed {
    now: CancellationToken,
    panics: bool,
}

impl Tasks for Doomed {
    fn run(&self, task: impl Future<Output = ()> + Send + 'static) {
        let Self { now, panics } = self.clone();
        tokio::spawn(async move {
            let mut task = task.boxed();
            if now.run_until_cancelled(&mut task).await.is_none() && panics {
                std::panic::resume_unwind(Box::new("a fault in the task"));
            }
        });
    }
}

#[tokio::test]
async fn a_panic_or_a_dropped_task_ends_the_stream() {
    for (mode, panics) in [("headers", true), ("headers", false), ("messages", true), ("messages", false)] {
        let provider = Provider::start().await;
        let settings = json!({"listen": {"processor": "127.0.0.1:0"}, "issuers": [provider.as_issuer(json!({}))]});
        let config = Config::parse(&toml::to_string(&settings).unwrap(), std::iter::empty()).unwrap();
        let (processor, enforcer) = Processor::alone(&config);
        let (listener, doomed) = (
            config.listen.processor.bind(config.budget, &processor.metrics).unwrap(),
            Doomed { now: CancellationToken::new(), panics },
        );
        let port = listener.address.port().unwrap();
        let _server = streamcut_eval::spawn(serve_on(listener, processor.clone(), Arc::new(|| Ok(())), doomed.clone()));
        let service = Service::start(([127, 0, 0, 1], 0).into()).await.unwrap();
        let envoy = Envoy::start(Bootstrap::shipped(mode), &[port], service.port).await;
        let stream = envoy.client().open(Kind::Grpc, &provider.sign_in("alice").token).await;
        stream.flows().await;

        doomed.now.cancel();

        stream.ends().await;
        assert_eq!(processor.metrics.cuts.get_or_create(&processor.cut_labels(Cause::Lost)).get(), 1);
        assert_eq!(enforcer.streams_held(), 0);
    }
}
