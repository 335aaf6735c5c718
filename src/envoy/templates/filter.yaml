name: envoy.filters.http.ext_proc
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
  grpc_service:
    envoy_grpc:
      cluster_name: streamcut
      authority: streamcut
    initial_metadata:
      $MODE
  $FAILURE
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
    $CERTIFICATE
    $GATE_ATTRIBUTE
    $STATUS_ATTRIBUTE
  # Tells whether the client has finished sending, so that a goodbye can be given time to arrive.
  response_attributes: [request.duration]
  # Where earlier filters say who is calling: for token_from = ["jwt_authn"], and issuers of the kind envoy.
  metadata_options:
    forwarding_namespaces:
      untyped:
        $NAMESPACES
    $RECEIVING
