//! `make playground`: a small company to try the console and the commands on.

use std::path::Path;
use std::time::Duration;

use rand::seq::IndexedRandom;
use serde_json::json;

use crate::client::{Kind, SSE, Stream, WEBSOCKET};
use crate::directory::Directory;
use crate::provider::SignIn;
use crate::redis::Redis;
use crate::stand::{Plan, Stand};
use crate::{now_seconds, random_id};

/// Placeholders. There is one of each in every team.
const FIRST_NAMES: [&str; 12] =
    ["Alice", "Bob", "Carol", "Dave", "Erin", "Frank", "Grace", "Heidi", "Ivan", "Judy", "Niaj", "Olivia"];
const TEAMS: [&str; 3] = ["Sales", "Support", "Research"];
const KINDS: [Kind; 4] = [Kind::Grpc, Kind::GrpcTwoWay, WEBSOCKET, SSE];
const TURN: Duration = Duration::from_millis(500);

pub struct Playground {
    pub stand: Stand,
    pub revoke_token: String,
    pub read_token: String,
    users: Vec<User>,
    _servers: (Redis, Directory),
}

struct User {
    first_name: &'static str,
    team: &'static str,
    sub: String,
    sign_in: Option<SignIn>,
    streams: Vec<Stream>,
}

impl Playground {
    pub async fn start(program: &Path) -> Self {
        let (redis, directory) = (Redis::start().await, Directory::start().await);
        let [revoke_token, read_token] = [(); 2].map(|()| random_id() + &random_id());
        let tokens = json!([
            {"name": "on-call", "token": revoke_token, "role": "revoke"},
            {"name": "viewer", "token": read_token, "role": "read"},
        ]);
        let plan =
            Plan::new(program).await.with_fleet(2, &redis.url()).with_issuer(json!({"claims": {"team": "team"}}));
        let stand = plan.with(directory.settings(json!({}))).with(json!({"admin": {"tokens": tokens}})).start().await;
        stand.envoy.sees_healthy(2).await;
        let user = |first_name, team| User { first_name, team, sub: uuid(), sign_in: None, streams: Vec::new() };
        let mut users = Vec::from_iter(TEAMS.iter().flat_map(|team| FIRST_NAMES.map(|name| user(name, *team))));
        for user in &mut users {
            for _ in 0..rand::random_range(1..=4) {
                user.open_a_stream(&stand).await;
            }
        }
        Self { stand, revoke_token, read_token, users, _servers: (redis, directory) }
    }

    pub fn console(&self) -> String {
        self.stand.replica().admin.url("/console/")
    }

    /// Somebody opens or closes a stream, and now and then signs out.
    pub async fn take_a_turn(&mut self) {
        let number = rand::random_range(0..self.users.len());
        let user = &mut self.users[number];
        user.streams.retain(Stream::is_open);
        if let Some(session) = user.sign_in.take_if(|_| rand::random_ratio(1, 15)) {
            self.stand.provider.sign_out(&session.sub, Some(&session.sid)).await;
        } else if user.streams.len() > rand::random_range(1..=4) {
            user.streams.remove(0);
        } else {
            user.open_a_stream(&self.stand).await;
        }
    }
}

impl User {
    /// One who is refused signs in again for the next, which a block refuses too.
    async fn open_a_stream(&mut self, stand: &Stand) {
        let username = format!("{}.{}", self.first_name, self.team).to_lowercase();
        let claims = json!({
            "name": format!("{} in {}", self.first_name, self.team), "email": format!("{username}@example.com"),
            "preferred_username": username, "team": self.team.to_lowercase(), "auth_time": now_seconds(),
        });
        let token = &self.sign_in.get_or_insert_with(|| stand.provider.sign_in_with(&self.sub, claims)).token;
        let kind = *KINDS.choose(&mut rand::rng()).expect("some kinds");
        match stand.client.try_open(kind, token, 1000).await {
            Ok(stream) => self.streams.push(stream),
            Err(_) => self.sign_in = None,
        }
    }
}

/// As Keycloak's subjects are.
fn uuid() -> String {
    let digits = random_id() + &random_id();
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-")
}

pub async fn run(program: &Path) -> anyhow::Result<()> {
    let mut playground = Playground::start(program).await;
    let Playground { stand, revoke_token, read_token, users, .. } = &playground;
    println!(
        "A provider, a directory, Envoy, Redis and two replicas are running. {} users hold streams.\n",
        users.len()
    );
    println!("  Console          {}", playground.console());
    println!("  Admin token      {revoke_token}");
    println!("  Read-only token  {read_token}\n");
    println!("For the commands:\n");
    println!("  export STREAMCUT_ADMIN_URL={} STREAMCUT_ADMIN_TOKEN={revoke_token}", stand.replica().admin.url(""));
    println!("  {} status\n", program.display());
    println!("For a token to explain: curl -d sub=alice {}/sign-in", stand.provider.issuer);
    println!("Ctrl-C stops it all.");
    loop {
        tokio::time::sleep(TURN).await;
        playground.take_a_turn().await;
    }
}
