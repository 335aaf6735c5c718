//! Which messages pass through streamcut. A frozen replica shows it: those stop, and the others flow.

use axum::body::Body;
use futures_util::{SinkExt, StreamExt};

use crate::prelude::*;

async fn flowing_while_frozen(stand: &Stand, streams: &[Stream]) -> Vec<bool> {
    let download = Kind::Download(Version::HTTP_11);
    let witness = stand.client.open(download, &stand.provider.sign_in("witness").token).await;
    all_flow(streams).await;
    stand.replica().process.signal(Signal::STOP);
    sleep(Duration::from_millis(500)).await;
    let frozen = streamcut_eval::now_micros();
    for _ in 0..25 {
        witness.flows().await;
    }
    let flowing = streams.iter().map(|stream| stream.progress().newest > frozen).collect();
    stand.replica().process.signal(Signal::CONT);
    flowing
}

#[tokio::test]
async fn streams_go_through_streamcut_and_a_download_is_only_held() {
    for bootstrap in [Bootstrap::shipped("messages"), as_envoy_gateway_wires_messages()] {
        let stand = plan().await.with_envoy(bootstrap).start().await;
        let streams = one_of_each_kind(&stand, &stand.provider.sign_in("alice").token).await;

        let flowing = flowing_while_frozen(&stand, &streams).await;

        assert_eq!(flowing, EVERY_KIND.map(|kind| matches!(kind, Kind::Download(_))));
        assert_eq!(stand.replica().revoke(json!({"sub": "alice"})).await["streams_cut"], streams.len());
        all_end(&streams).await;
    }
}

#[tokio::test]
async fn a_stream_that_shows_only_in_its_response_goes_through_too() {
    let stand = stand().await;
    let unannounced = [stand.client.feed(bearer("/events?every_ms=20", &stand.provider.sign_in("alice").token)).await];
    let feeds = unannounced.map(Result::unwrap);

    assert_eq!(flowing_while_frozen(&stand, &feeds).await, [is_limited(&stand).await]);

    stand.replica().revoke(json!({"sub": "alice"})).await;
    all_end(&feeds).await;
}

#[tokio::test]
async fn what_a_client_sends_on_a_stream_goes_through() {
    let stand = stand().await;
    let request = bearer("/ws?every_ms=0", &stand.provider.sign_in("alice").token).header("content-length", "0");
    let mut socket = stand.client.socket(request).await.unwrap();
    socket.send(vec![1].into()).await.unwrap();
    socket.next().await.unwrap().unwrap();

    stand.replica().process.signal(Signal::STOP);
    sleep(Duration::from_millis(500)).await;
    socket.close(None).await.unwrap();

    if is_limited(&stand).await {
        eventually("the service hears it", async || stand.service.open_streams() == 0).await;
    } else {
        sleep(Duration::from_millis(500)).await;
        assert_eq!(stand.service.open_streams(), 1);
    }
}

#[tokio::test]
async fn the_by_route_file_guards_both_of_its_modes() {
    let mut bootstrap = Bootstrap::shipped("by-route");
    bootstrap.manager()["route_config"]["virtual_hosts"][0]["routes"][0]["match"] = json!({"prefix": "/ws"});
    let stand = plan().await.with_envoy(bootstrap).start().await;
    let token = stand.provider.sign_in("alice").token;
    let streams = [stand.client.open(SSE, &token).await, stand.client.open(WEBSOCKET, &token).await];

    assert_eq!(flowing_while_frozen(&stand, &streams).await, [false, true]);

    stand.replica().revoke(json!({"sub": "alice"})).await;
    all_end(&streams).await;
}

#[tokio::test]
async fn the_first_releases_wiring_still_sends_every_body_and_cuts() {
    for waits in [false, true] {
        let changes = json!({"send_body_without_waiting_for_header_response": !waits});
        let stand = plan().await.with_envoy(first_releases_wiring().with_filter(changes)).start().await;
        let token = stand.provider.sign_in("alice").token;
        let kinds = [Kind::Grpc, SSE, Kind::Download(Version::HTTP_11)];
        let streams = join_all(kinds.map(|kind| stand.client.open(kind, &token))).await;
        let response = stand.client.send(bearer("/", &token), Body::empty()).await.unwrap();
        assert_eq!((response.status().as_u16(), response.headers().get("content-length")), (200, None));
        all_flow(&streams).await;

        stand.replica().revoke(json!({"sub": "alice"})).await;

        all_end(&streams).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_that_wiring_an_upload_outlasts_a_key_fetch_whole() {
    let (plan, port) = (plan().await, Port::reserve());
    let keys = Provider::at(port.address().parse().unwrap(), None).await.unwrap();
    let relay = Relay::to(&port).await;
    let stand = plan
        .with_issuer(json!({"jwks_url": relay.port.url("/jwks")}))
        .with_envoy(first_releases_wiring())
        .start()
        .await;
    keys.key_set.lock().keys.push(stand.provider.key.jwk());
    relay.set(Link::Delayed(Duration::from_millis(300)));
    let (upload, token) = (vec![7; 5 << 20], stand.provider.sign_in("alice").token);

    let response = stand.client.send(bearer("/echo", &token).method("POST"), upload.clone().into()).await.unwrap();

    assert!(streamcut_eval::client::body_of(response).await == upload);
}

#[tokio::test]
async fn the_health_check_answers_under_any_service_name() {
    use tonic_health::pb::health_check_response::ServingStatus;
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let mut replica = plan().await.replica("one", json!({}));
    replica.start().await;
    let channel = tonic::transport::Endpoint::from_shared(replica.processor.url("")).unwrap().connect().await.unwrap();
    let answer = HealthClient::new(channel).check(HealthCheckRequest { service: "any.name".into() }).await;
    assert_eq!(answer.unwrap().into_inner().status(), ServingStatus::Serving);
}
