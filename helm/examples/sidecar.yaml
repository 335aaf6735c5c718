# streamcut as a sidecar of your own Envoy, on a Unix socket. docs/kubernetes.md says what it needs beside this.
apiVersion: v1
kind: ConfigMap
metadata:
  name: gateway-streamcut
data:
  streamcut.toml: |
    [listen]
    processor = "unix:/run/streamcut/processor.sock"
    events = "0.0.0.0:9002"
    metrics = "0.0.0.0:9004"

    [store]
    url_file = "/secrets/streamcut/redis-url"

    [streams]
    # Envoy has exited by the time that this container is told to stop.
    drain_wait = "0s"

    [[admin.tokens]]
    name = "operator"
    token_file = "/secrets/streamcut/admin-token"
    role = "revoke"

    [[issuers]]
    issuer = "https://idp.example.com"
    audiences = ["api"]

    [[transmitters]]
    issuer = "https://idp.example.com"
    audiences = ["streamcut"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app: gateway }
  template:
    metadata:
      labels: { app: gateway }
    spec:
      enableServiceLinks: false
      initContainers:
        - name: streamcut
          image: registry.example.com/streamcut:0.2.0
          # Starts before Envoy, and stops after it.
          restartPolicy: Always
          command: [streamcut, serve, --watch-config]
          env:
            - { name: STREAMCUT_ADMIN_TOKEN_FILE, value: /secrets/streamcut/admin-token }
          startupProbe:
            httpGet: { path: /readyz, port: 9004 }
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /healthz, port: 9004 }
            timeoutSeconds: 5
          # Takes the pod out of its Service while this replica is stale or down, since Envoy has no other to call.
          readinessProbe:
            httpGet: { path: /readyz, port: 9004 }
            periodSeconds: 2
          resources:
            limits: { memory: 512Mi }
          volumeMounts:
            - { name: socket, mountPath: /run/streamcut }
            - { name: streamcut, mountPath: /etc/streamcut, readOnly: true }
            - { name: secrets, mountPath: /secrets/streamcut, readOnly: true }
      containers:
        - name: envoy
          image: docker.io/envoyproxy/envoy:distroless-v1.40.2
          command: [envoy, --disable-hot-restart, --config-path, /etc/envoy/envoy.yaml]
          volumeMounts:
            # Whoever mounts this can call the processor, so give it to no other container.
            - { name: socket, mountPath: /run/streamcut }
            - { name: envoy, mountPath: /etc/envoy, readOnly: true }
      volumes:
        - { name: socket, emptyDir: {} }
        - { name: streamcut, configMap: { name: gateway-streamcut } }
        - { name: secrets, secret: { secretName: gateway-streamcut } }
        # Wired by: streamcut envoy-config --address unix:/run/streamcut/processor.sock
        - { name: envoy, configMap: { name: gateway-envoy } }
---
# For the identity provider's events. A stale replica still takes them.
apiVersion: v1
kind: Service
metadata:
  name: gateway-events
spec:
  selector: { app: gateway }
  publishNotReadyAddresses: true
  ports:
    - { name: events, port: 9002 }
