# Guards what the sidecars of the pods `app: chat` in the namespace `apps` receive. For a gateway, select its pods in
# its namespace, and write GATEWAY for each SIDECAR_INBOUND. streamcut is the release `streamcut` in the namespace
# `streamcut`. The chart's values istio.sidecars and istio.gateways make the same.
# docs/kubernetes.md says how far this was tested.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: streamcut
  namespace: apps
spec:
  # Never select streamcut's own pods. The chart gives them no sidecar.
  workloadSelector:
    labels: { app: chat }
  configPatches:
    # A cluster of its own, since an update to it ends every held stream, and Istio's change with the mesh's settings.
    - applyTo: CLUSTER
      match: { context: SIDECAR_INBOUND }
      patch:
        operation: ADD
        value:
          name: streamcut
          type: STRICT_DNS
          dns_lookup_family: V4_PREFERRED
          dns_refresh_rate: 1s
          connect_timeout: 2s
          load_assignment:
            cluster_name: streamcut
            endpoints:
              - lb_endpoints:
                  - endpoint:
                      address:
                        socket_address: { address: streamcut.streamcut.svc, port_value: 9001 }
          # Each guarded stream is one request here, and the default allows 1,024.
          circuit_breakers:
            thresholds:
              - { max_connections: 100000, max_requests: 10000000, max_pending_requests: 10000000 }
          # Tells Envoy of a replica that is draining or stale. A failed check closes no connection.
          health_checks:
            - grpc_health_check: { authority: streamcut }
              interval: 1s
              no_traffic_interval: 1s
              timeout: 5s
              unhealthy_threshold: 2
              healthy_threshold: 1
          ignore_health_on_host_removal: true
          common_lb_config:
            healthy_panic_threshold: { value: 0 }
          typed_extension_protocol_options:
            envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
              "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
              explicit_http_config:
                http2_protocol_options:
                  # Ends the streams of a replica that has frozen.
                  connection_keepalive: { interval: 4s, timeout: 10s }
                  # A burst of resets must not make Envoy drop a connection that other streams share.
                  initial_stream_window_size: 262144
                  max_outbound_frames: 1000000
                  max_outbound_control_frames: 1000000
    # Last before the router, so that CORS and Istio's own policies answer first.
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: { name: envoy.filters.http.router }
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.http.ext_proc
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
            grpc_service:
              envoy_grpc: { cluster_name: streamcut, authority: streamcut }
              initial_metadata:
                # Or headers, in which payloads never leave Envoy.
                - { key: x-streamcut-mode, value: messages }
            failure_mode_allow: false
            status_on_error: { code: ServiceUnavailable }
            # Long enough for a first fetch of an issuer's keys. An overrun ends the stream.
            message_timeout: 10s
            allow_mode_override: true
            # Bodies here would cost every request its Content-Length. Asking for trailers keeps the channel open.
            processing_mode:
              request_header_mode: SEND
              response_header_mode: SKIP
              request_body_mode: NONE
              response_body_mode: NONE
              request_trailer_mode: SKIP
              response_trailer_mode: SEND
            # So that streamcut can avoid what some releases hang on.
            # For an issuer of the kind mtls, add those that `streamcut envoy-config --mtls` prints.
            request_attributes: [xds.node.user_agent_build_version.version.minor_number, source.address]
            # Tells whether the client has finished sending, so that a goodbye can be given time to arrive.
            response_attributes: [request.duration]
            # Where earlier filters say who is calling: for token_from = ["jwt_authn"], and issuers of the kind envoy.
            # Add any other namespace that an issuer's `metadata` names.
            metadata_options:
              forwarding_namespaces:
                untyped: [envoy.filters.http.jwt_authn, envoy.filters.http.ext_authz]
    # Closes a cut HTTP/1.1 connection at once. A client that is still uploading may then miss an error reply.
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: { name: envoy.filters.network.http_connection_manager }
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            delayed_close_timeout: 0s
