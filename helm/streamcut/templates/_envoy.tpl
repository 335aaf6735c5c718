{{/* What `streamcut envoy-config` prints. scripts/test-chart compares the two. */}}

{{/* With streams.enforce off nothing is guarded, so a failure of streamcut need not stop traffic. */}}
{{- define "streamcut.isTrial" -}}
{{- not (dig "streams" "enforce" true .Values.config) -}}
{{- end }}

{{/* As JSON: the mode of each wiring that is in use, by the value that sets it. */}}
{{- define "streamcut.modes" -}}
{{- $v := .Values -}}
{{- $modes := dict -}}
{{- if $v.demo.enabled }}{{ $_ := set $modes "demo.mode" $v.demo.mode }}{{ end -}}
{{- if $v.envoyGateway.gateways }}{{ $_ := set $modes "envoyGateway.mode" $v.envoyGateway.mode }}{{ end -}}
{{- if or $v.istio.gateways $v.istio.sidecars }}{{ $_ := set $modes "istio.mode" $v.istio.mode }}{{ end -}}
{{- $own := ($v.ownEnvoy).mode -}}
{{- if or $own (not $modes) }}{{ $_ := set $modes "ownEnvoy.mode" ($own | default "messages") }}{{ end -}}
{{- toJson $modes -}}
{{- end }}

{{/* As a JSON list: what `--mtls` adds if an issuer is of that kind, and otherwise nothing. */}}
{{- define "streamcut.certificateAttributes" -}}
{{- $attributes := list -}}
{{- range .Values.config.issuers -}}
{{- if eq (.kind | default "") "mtls" -}}
{{- $attributes = list
  "connection.mtls" "connection.peer_certificate_valid"
  "connection.uri_san_peer_certificate" "connection.dns_san_peer_certificate"
  "connection.subject_peer_certificate" "connection.sha256_peer_certificate_digest"
-}}
{{- end -}}
{{- end -}}
{{- toJson $attributes -}}
{{- end }}

{{/* As a JSON list: the usual namespaces, and what `--metadata` adds for each issuer that names one. */}}
{{- define "streamcut.metadataNamespaces" -}}
{{- $namespaces := list "envoy.filters.http.jwt_authn" "envoy.filters.http.ext_authz" -}}
{{- range .Values.config.issuers }}{{ $namespaces = append $namespaces .metadata }}{{ end -}}
{{- compact $namespaces | uniq | toJson -}}
{{- end }}

{{/* Takes (list $ MODE). */}}
{{- define "streamcut.envoyFilter" -}}
name: envoy.filters.http.ext_proc
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
  grpc_service:
    envoy_grpc: { cluster_name: streamcut, authority: streamcut }
    initial_metadata:
      - { key: x-streamcut-mode, value: {{ last . }} }
  failure_mode_allow: {{ include "streamcut.isTrial" (first .) }}
  status_on_error: { code: ServiceUnavailable }
  message_timeout: 10s
  allow_mode_override: true
  processing_mode:
    request_header_mode: SEND
    response_header_mode: SKIP
    request_body_mode: NONE
    response_body_mode: NONE
    request_trailer_mode: SKIP
    response_trailer_mode: SEND
  request_attributes:
    - xds.node.user_agent_build_version.version.minor_number
    - source.address
    {{- range include "streamcut.certificateAttributes" (first .) | fromJsonArray }}
    - {{ . }}
    {{- end }}
    {{- if eq (last .) "handover" }}
    - "'streamcut.watch' in filter_state"
    {{- end }}
  response_attributes: [request.duration]
  metadata_options:
    forwarding_namespaces:
      untyped: {{ include "streamcut.metadataNamespaces" (first .) }}
    {{- if eq (last .) "handover" }}
    receiving_namespaces:
      untyped: [streamcut]
    {{- end }}
{{- end }}

{{/* In handover mode it comes right after that filter, which is then the gate. */}}
{{- define "streamcut.envoyWatch" -}}
name: streamcut.watch
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
  grpc_service:
    envoy_grpc: { cluster_name: streamcut, authority: streamcut }
    initial_metadata:
      - { key: x-streamcut-mode, value: watch }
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
  failure_mode_allow: {{ include "streamcut.isTrial" . }}
  status_on_error: { code: ServiceUnavailable }
  deferred_close_timeout: 0.02s
  processing_mode:
    request_header_mode: SEND
    response_header_mode: SKIP
    response_trailer_mode: SEND
  forward_rules:
    allowed_headers:
      patterns:
        - exact: ":method"
  metadata_options:
    forwarding_namespaces:
      untyped: [streamcut]
{{- end }}

{{/* Takes (list $ MODE). */}}
{{- define "streamcut.envoyCluster" -}}
{{- $handsOver := eq (last .) "handover" -}}
name: streamcut
type: STRICT_DNS
dns_lookup_family: V4_PREFERRED
dns_refresh_rate: 1s
connect_timeout: 2s
{{- if $handsOver }}
lb_policy: RANDOM
{{- end }}
load_assignment:
  cluster_name: streamcut
  endpoints:
    - lb_endpoints:
        - endpoint:
            address:
              socket_address: { address: {{ include "streamcut.processorHost" (first .) }}, port_value: 9001 }
circuit_breakers:
  thresholds:
    - { max_connections: 100000, max_requests: 10000000, max_pending_requests: 10000000{{ if $handsOver }}, max_retries: 10000000{{ end }} }
health_checks:
  {{- if $handsOver }}
  - http_health_check:
      host: streamcut
      path: /ready-for-watches
      codec_client_type: HTTP2
      receive: [{ text: "7265616479" }]
  {{- else }}
  - grpc_health_check: { authority: streamcut }
  {{- end }}
    interval: 1s
    no_traffic_interval: 1s
    timeout: {{ ternary "3s" "5s" $handsOver }}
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
        connection_keepalive: {{ ternary "{ interval: 2s, timeout: 5s }" "{ interval: 4s, timeout: 10s }" $handsOver }}
        initial_stream_window_size: 262144
        max_outbound_frames: 1000000
        max_outbound_control_frames: 1000000
{{- end }}
