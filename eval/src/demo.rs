//! `make demo`: a sign-out ends one user's streams, and nobody else's.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use futures_util::future::join_all;

use crate::client::{Kind, SSE, WEBSOCKET};
use crate::stand::{Plan, Stand};

const KINDS: [(&str, Kind); 3] = [("gRPC stream", Kind::Grpc), ("WebSocket", WEBSOCKET), ("SSE feed", SSE)];

pub async fn run(program: &Path) -> anyhow::Result<()> {
    let Stand { client, envoy, provider, replicas: _replicas, service: _service } =
        Plan::new(program).await.start().await;
    println!(
        "Envoy {} and streamcut are running, with a local identity provider and a demo service.\n",
        envoy.version().await
    );

    let (alice, bob) = (provider.sign_in("alice"), provider.sign_in("bob"));
    let alices = join_all(KINDS.map(|(_, kind)| client.open(kind, &alice.token))).await;
    let bobs = join_all(KINDS.map(|(_, kind)| client.open(kind, &bob.token))).await;
    join_all(alices.iter().chain(&bobs).map(|stream| stream.flows())).await;
    println!("alice and bob each have a gRPC stream, a WebSocket and an SSE feed open, with a message every 20 ms.");

    println!("The provider signs alice out.\n");
    let signed_out = Instant::now();
    let status = provider.sign_out(&alice.sub, Some(&alice.sid)).await;
    ensure!(status == 202, "the event was answered {status}");
    for ((name, _), stream) in KINDS.iter().zip(&alices) {
        let took = stream.ends().await.at - signed_out;
        println!("  alice's {name:<12} ended after {:.1} ms", took.as_secs_f64() * 1000.0);
    }

    let before: Vec<_> = bobs.iter().map(|stream| stream.progress().messages).collect();
    tokio::time::sleep(Duration::from_secs(1)).await;
    for (((name, _), stream), before) in KINDS.iter().zip(&bobs).zip(before) {
        stream.flows().await;
        println!("  bob's   {name:<12} runs on: {} more messages", stream.progress().messages - before);
    }

    let answer = client.knock(&alice.token).await;
    println!("\nalice reconnects with her old token: {answer}");
    ensure!(answer == "401 revoked", "the old token should have been refused");
    let answer = client.knock(&provider.sign_in("alice").token).await;
    println!("alice signs in again:                {answer}");
    ensure!(answer == "admitted", "the new token should have been admitted");
    Ok(())
}
