apiVersion: v2
name: streamcut
description: Ends open gRPC streams, WebSockets and SSE feeds on stock Envoy when access is revoked
type: application
version: 0.2.0
appVersion: "0.2.0"
keywords: [envoy, revocation, caep, oidc]
