# What a user of envoy-config/envoy-gateway.yaml already has. The addresses stand for a cluster's.
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: { name: envoy }
spec: { controllerName: gateway.envoyproxy.io/gatewayclass-controller }
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: { name: public, namespace: gateways }
spec:
  gatewayClassName: envoy
  listeners: [{ name: http, protocol: HTTP, port: 10000 }]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: feed, namespace: gateways }
spec:
  parentRefs: [{ name: public }]
  rules:
    - backendRefs: [{ name: feed, port: 8080 }]
      timeouts: { request: 0s }
---
apiVersion: v1
kind: Service
metadata: { name: feed, namespace: gateways }
spec:
  clusterIP: 192.0.2.1
  ports: [{ name: http, port: 8080, protocol: TCP }]
---
apiVersion: v1
kind: Service
metadata: { name: streamcut, namespace: streamcut }
spec:
  clusterIP: 192.0.2.2
  ports: [{ name: grpc, port: 9001, protocol: TCP }]
