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
                          # handover mode: this filter is the gate. It admits, and the watch holds.
                          - { key: x-streamcut-mode, value: handover }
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
                        # Without a watch behind it, the gate holds the stream itself.
                        - "'streamcut.watch' in filter_state"
                      # Tells whether the client has finished sending, so that a goodbye can be given time to arrive.
                      response_attributes: [request.duration]
                      # Where earlier filters say who is calling: for token_from = ["jwt_authn"], and issuers of the kind envoy.
                      metadata_options:
                        forwarding_namespaces:
                          untyped:
                            - envoy.filters.http.jwt_authn
                            - envoy.filters.http.ext_authz
                        # For what streamcut leaves for its other filters. Keep it out of access logs.
                        receiving_namespaces:
                          untyped: [streamcut]
                  - # The watch. It must come right after the gate, and keep this name.
                    name: streamcut.watch
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc:
                          cluster_name: streamcut
                          authority: streamcut
                        initial_metadata:
                          - { key: x-streamcut-mode, value: watch }
                        # A retry is a handover. These are all that a stream gets in its life, and they last 10 s at most.
                        retry_policy:
                          retry_on: reset,connect-failure,refused-stream,unavailable
                          num_retries: 500
                          retry_back_off: { base_interval: 0.02s, max_interval: 0.02s }
                          host_selection_retry_max_attempts: 3
                          retry_host_predicate:
                            - name: envoy.retry_host_predicates.previous_hosts
                              typed_config:
                                "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                      observability_mode: true
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      deferred_close_timeout: 0.02s
                      # Asking for trailers keeps the call open.
                      processing_mode:
                        request_header_mode: SEND
                        response_header_mode: SKIP
                        response_trailer_mode: SEND
                      # The gate's ticket says who is calling, so no credential in a header is kept or sent again.
                      forward_rules:
                        allowed_headers:
                          patterns:
                            - exact: ":method"
                      metadata_options:
                        forwarding_namespaces:
                          untyped: [streamcut]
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
      # Taken in turn, one replica of two would get every gate and the other every watch.
      lb_policy: RANDOM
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
            # So is each stream that is being handed over, and the default allows 3.
            max_retries: 10000000
      # Tells Envoy of a replica that is draining or stale. A failed check closes no connection.
      health_checks:
        - http_health_check:
            host: streamcut
            path: /ready-for-watches
            codec_client_type: HTTP2
            # "ready". A release that would let a watch go does not say it, and gets no calls.
            receive: [{ text: "7265616479" }]
          interval: 1s
          no_traffic_interval: 1s
          timeout: 3s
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
              # Hands over the streams of a replica that has frozen. Twice this must stay under 15 s.
              connection_keepalive: { interval: 2s, timeout: 5s }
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
