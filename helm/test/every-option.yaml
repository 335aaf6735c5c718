# Every value that can go with the others. Each secret has "hunter2" in it, so that a test can look for leaks.
config:
  listen: { processor: "[::]:9001" }
  tls:
    events: { cert_file: /secrets/tls/tls.crt, key_file: /secrets/tls/tls.key }
    admin: { cert_file: /secrets/tls/tls.crt, key_file: /secrets/tls/tls.key, client_ca_file: /secrets/tls/tls.crt }
  log: { level: debug, audit_streams: true }
  limits: { streams: 2000000, records: 10000000, requests_per_second: 100, pending_writes: 5 }
  admin:
    receipt_timeout: 2s
    tokens:
      - { name: on-call, role: revoke, token: "hunter2 \"quoted\" \\ and long" }
      - { name: audit, role: read, token_file: /secrets/other/token }
  store:
    url: rediss://me:hunter2@sentinel-0:26379
    other_nodes: ["sentinel-1:26379"]
    sentinel_master: main
    sentinel_username: watcher
    sentinel_password: hunter2
    username: streamcut
    password: hunter2
    ca_file: /secrets/tls/tls.crt
    cert_file: /secrets/tls/tls.crt
    key_file: /secrets/tls/tls.key
    prefix: "{streamcut}:"
    max_staleness: 1m
    on_stale: serve
    min_retention: 7d
    accept_published: false
  streams:
    enforce: true
    token: optional
    token_from: [authorization, "cookie:session"]
    expiry_grace: 30s
    goodbye: false
    close_code: 4401
    signed_out_url: /signout?rd=/
    drain_wait: 1500ms
    drain_spread: 2m 30s
  routes:
    - { prefix: /public/, host: api.example.com, methods: [GET], token: ignored }
    - { prefix: /kiosk/, signed_out_url: "" }
  issuers:
    - issuer: https://idp.example.com
      name: staff
      audiences: [api]
      jwks_url: https://idp.example.com/keys
      jwks_refresh: 1m
      ca_file: /secrets/tls/tls.crt
      max_token_lifetime: 1h
      max_session_lifetime: 10d
      clock_skew: 2s
      claims: { subject: [oid, sub], tenant: "https://example.com/tenant", case_file: case }
    - { issuer: "http://idp.internal", allow_http: [idp.internal], audiences: api }
    - issuer: https://kubernetes.default.svc
      kind: jwt
      audiences: [web]
      audience_claim: [aud, client_id]
      backdated_by: 5m
      jwks_token_file: /secrets/other/token
    - { issuer: "spiffe://jwt.example.org", any_audience: true, jwks_file: /secrets/other/keys.json }
    - kind: introspection
      issuer: https://opaque.example.com
      audiences: [api]
      url: https://opaque.example.com/introspect
      client_id: streamcut
      client_secret: hunter2 of one issuer
      token_prefix: at_
      recheck: 10s
      max_staleness: 2m
      calls_per_second: 2000000
    - { kind: introspection, issuer: "https://b.example.com", any_audience: true, client_id: b, client_secret: hunter2 of another }
    - { kind: introspection, issuer: "https://c.example.com", audiences: api, client_id: c, client_secret_file: /secrets/other/token }
    - kind: forward_auth
      issuer: sso
      url: http://oauth2-proxy.auth.svc:4180/oauth2/auth
      allow_http: [oauth2-proxy.auth.svc]
      cookie: _oauth2_proxy
      headers: { x-forwarded-host: app.example.com, x_case_file: open }
      claims: { subject: x-auth-request-user, case_file: x-case }
      max_credential_lifetime: 7d
    - { kind: envoy, issuer: partners, metadata: example.partners, header: x-api-key, claims: { subject: user } }
    - { kind: mtls, issuer: "spiffe://example.org" }
  transmitters:
    - issuer: https://idp.example.com
      audiences: [streamcut]
      jwks_token_file: /secrets/other/token
      logout_audiences: [web]
      logout_ends: user
      revocation_clients: [idp]
      critical_subject_members: [tenant]
      authorization: Bearer hunter2
      actions: { account-disabled: block, "https://example.com/event": cut }
      stream:
        delivery: push
        push_url: https://events.example.com/ssf/events
        token_url: https://idp.example.com/token
        client_id: streamcut
        client_secret: hunter2
        scope: ssf.manage
        audience: https://idp.example.com/ssf
        verify_every: 1m
    - issuer: https://risk.example.com
      audiences: [streamcut]
      revokes_for: [staff]
      jwks_file: /secrets/other/keys.json
      stream: { poll_url: "https://risk.example.com/poll", token: hunter2 }
  directories:
    - name: staff
      revokes_for: [staff]
      url: https://idp.example.com/users/{subject}?fields=enabled&brief=true
      disabled_when: { /enabled: false, /state: [0, 2000000], /case_file: closed }
      every: 30s
      calls_per_second: 2000000
      except: { tenant: [robots, tests], case_file: none }
      ca_file: /secrets/tls/tls.crt
      token_url: https://idp.example.com/token
      client_id: streamcut
      client_secret: hunter2 of the directory staff
      scope: read:users
      audience: https://idp.example.com/api
    - name: Contractors_2
      revokes_for: http://idp.internal
      url: http://people.internal/users?mail={email}
      allow_http: [people.internal]
      disabled_when: { /status: [SUSPENDED, DEPROVISIONED] }
      token: SSWS hunter2
    - name: cases
      revokes_for: staff
      url: https://cases.example.com/{case_file}
      disabled_when: { /open: false }
      token_file: /secrets/other/token
  webhooks:
    - name: staff
      revokes_for: [staff]
      authorization: hunter2 of the webhook staff
      signing_secret: whsec_hunter2AAAAAAAAAAAAAAAAAAAAAAAAA
      events: /data/events
      id: /uuid
      time: /published
      rules:
        - { when: { /dry_run: true }, action: ignore }
        - { when: { /type: [suspend, deactivate], /version: 2 }, subject: /target/0/id, action: block }
        - { when: { /type: leak, /log_file: access.log }, token: /jti, action: cut }
        - { case_file: /case, action: lift }
    - name: hr
      revokes_for: staff
      authorization_file: /secrets/other/token
      rules: [{ email: /mail, action: cut }]
secretMounts: [tls, other]
existingSecret: mine
image: { repository: registry.example.com/streamcut, tag: "1.0", pullPolicy: Always }
replicas: 3
resources:
  requests: { cpu: 1 }
podLabels: { team: identity }
podAnnotations: { example.com/note: "1" }
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchExpressions: [{ key: pool, operator: Exists }]
extraEnv: [{ name: HTTPS_PROXY, value: "http://proxy.example.com:3128" }]
imagePullSecrets: [{ name: registry }]
nodeSelector: { kubernetes.io/os: linux }
tolerations: [{ key: pool, operator: Exists }]
priorityClassName: system-cluster-critical
podSecurityContext: { runAsUser: 1000 }
redis: { enabled: false }
networkPolicy:
  processorFrom: [{ ipBlock: { cidr: 10.0.0.0/8 } }]
  adminFrom: []
ingress:
  enabled: true
  host: events.example.com
  className: public
  tlsSecret: events-tls
  annotations: { example.com/note: "1" }
httpRoute:
  enabled: true
  host: signals.example.com
  parentRefs: [{ name: public, namespace: gateways }]
envoyGateway:
  gateways: [{ name: public, namespace: gateways }, { name: partners, namespace: gateways }, { name: inner }]
  mode: messages
istio:
  gateways: [{ namespace: istio-system, labels: { istio: ingressgateway } }]
  sidecars: [{ namespace: apps, labels: { app: chat } }, { labels: { app: feed } }]
  mode: headers
serviceMonitor: { enabled: true, labels: { release: prometheus } }
alerts: { enabled: true, labels: { release: prometheus } }
dashboard: { enabled: true }
