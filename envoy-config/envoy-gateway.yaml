# Guards every route of the Gateway `public` in the namespace `gateways`, on Envoy Gateway 1.9 or later.
# streamcut is the release `streamcut` in the namespace `streamcut`. The chart's value envoyGateway.gateways
# makes the same. docs/kubernetes.md says what your routes need, and how far this was tested.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: streamcut
  namespace: gateways
spec:
  # A policy on a route or a listener replaces this one there, so it must repeat this extProc entry.
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: public }
  extProc:
    - backendRefs:
        - { name: streamcut, namespace: streamcut, port: 9001 }
      # When true, streams run on unguarded if streamcut fails.
      failOpen: false
      statusOnError: 503
      # Long enough for a first fetch of an issuer's keys. An overrun ends the stream.
      messageTimeout: 10s
      # headers mode. For messages mode, add `response: { body: Streamed }`.
      processingMode:
        # For an issuer of the kind mtls, add the connection.* names that
        # `streamcut envoy-config --mtls` prints.
        request:
          attributes: [source.address]
        # Lets streamcut ask for trailers. Without them Envoy closes the channel, and the stream cannot be cut.
        allowModeOverride: true
      # Where earlier filters say who is calling: for token_from = ["jwt_authn"], and issuers of the kind envoy.
      # Add any other namespace that an issuer's `metadata` names.
      metadata:
        accessibleNamespaces: [envoy.filters.http.jwt_authn, envoy.filters.http.ext_authz]
      # A change to these updates the cluster, which ends every held stream.
      backendSettings:
        # Each guarded stream is one request here, and the default allows 1,024.
        circuitBreaker: { maxConnections: 100000, maxParallelRequests: 10000000, maxPendingRequests: 10000000 }
        # Ends the streams of a replica that has frozen. The timeout must be the shorter, and the sum at most 15 s.
        http2:
          connectionKeepalive: { interval: 7s, timeout: 6s }
        # Tells Envoy of a replica that is draining or stale. Not GRPC: that check would send the cluster's name,
        # which has slashes, as its authority, and would never pass.
        healthCheck:
          panicThreshold: 0
          active:
            type: HTTP
            http: { hostname: streamcut, path: /readyz }
            overrides: { port: 9004 }
            interval: 1s
            timeout: 5s
            unhealthyThreshold: 2
            healthyThreshold: 1
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: streamcut
  namespace: streamcut
spec:
  from:
    - { group: gateway.envoyproxy.io, kind: EnvoyExtensionPolicy, namespace: gateways }
  to:
    - { group: "", kind: Service, name: streamcut }
