# Envoy on port 10000, before a service on port 8080.
admin:
  address:
    socket_address: { address: 127.0.0.1, port_value: 9901 }
static_resources:
  listeners:
    - name: guarded
      address:
        socket_address: { address: 127.0.0.1, port_value: 10000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: guarded
                # Closes a cut HTTP/1.1 connection at once. A client that is still uploading may then miss an error reply.
                delayed_close_timeout: 0s
                # The default, 5 minutes, ends idle streams. Their routes need `timeout: 0s` too.
                stream_idle_timeout: 86400s
                http2_protocol_options: { allow_connect: true }
                # An upgrade with a filter list of its own would go round streamcut.
                upgrade_configs:
                  - upgrade_type: websocket
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        text_format_source:
                          inline_string: "%START_TIME% %PATH(NQ)% %RESPONSE_CODE% %RESPONSE_CODE_DETAILS%\n"
                http_filters:
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc:
                          cluster_name: streamcut
                          authority: streamcut
                        initial_metadata:
                          # messages mode: streamcut has Envoy send it the bodies of streams, and of no other request.
                          - { key: x-streamcut-mode, value: messages }
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      # Long enough for a first fetch of an issuer's keys. An overrun ends the stream.
                      message_timeout: 10s
                      # Bodies here would cost every request its Content-Length. Asking for trailers keeps the channel open.
                      processing_mode:
                        request_header_mode: SEND
                        response_header_mode: SKIP
                        request_body_mode: NONE
                        response_body_mode: NONE
                        request_trailer_mode: SKIP
                        response_trailer_mode: SEND
                      allow_mode_override: true
                      request_attributes:
                        # So that streamcut can avoid what some releases hang on.
                        - xds.node.user_agent_build_version.version.minor_number
                        # For the audit log. Without use_remote_address, Envoy takes it from X-Forwarded-For.
                        - source.address
                      # Tells whether the client has finished sending, so that a goodbye can be given time to arrive.
                      response_attributes: [request.duration]
                      # Where earlier filters say who is calling: for token_from = ["jwt_authn"], and issuers of the kind envoy.
                      metadata_options:
                        forwarding_namespaces:
                          untyped:
                            - envoy.filters.http.jwt_authn
                            - envoy.filters.http.ext_authz
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  name: guarded
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      routes:
                        - name: grpc
                          match: { prefix: /, grpc: {} }
                          route: { cluster: grpc_service, timeout: 0s }
                        - name: web
                          match: { prefix: / }
                          route: { cluster: web_service, timeout: 0s }
  clusters:
    - # Keep this cluster static: any CDS update to it ends every held stream.
      name: streamcut
      type: STATIC
      connect_timeout: 2s
      load_assignment:
        cluster_name: streamcut
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: "127.0.0.1", port_value: 9001 }
      # Each guarded stream is one request here, and the default allows 1,024.
      circuit_breakers:
        thresholds:
          - max_connections: 100000
            max_requests: 10000000
            max_pending_requests: 10000000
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
              # Bounds what Envoy keeps of each stream for a replica that has frozen.
              initial_stream_window_size: 262144
              # A burst of resets must not make Envoy drop a connection that other streams share.
              max_outbound_frames: 1000000
              max_outbound_control_frames: 1000000
    - name: grpc_service
      connect_timeout: 5s
      circuit_breakers:
        thresholds:
          - { max_connections: 1000000, max_requests: 1000000, max_pending_requests: 1000000 }
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8080 }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: { max_outbound_frames: 1000000, max_outbound_control_frames: 1000000 }
    - name: web_service
      connect_timeout: 5s
      circuit_breakers:
        thresholds:
          - { max_connections: 1000000, max_requests: 1000000, max_pending_requests: 1000000 }
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8080 }
