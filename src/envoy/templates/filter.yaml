name: envoy.filters.http.ext_proc
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
  grpc_service:
    envoy_grpc:
      cluster_name: streamcut
      authority: streamcut
  $FAILURE
  status_on_error: { code: ServiceUnavailable }
  # Long enough for a first fetch of an issuer's keys. An overrun ends the stream.
  message_timeout: 10s
  allow_mode_override: true
  $MODE
  # For token_from = ["jwt_authn"].
  metadata_options:
    forwarding_namespaces:
      untyped: [envoy.filters.http.jwt_authn]
