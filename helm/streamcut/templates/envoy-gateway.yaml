{{- /* envoy-config/envoy-gateway.yaml gives the reason for each setting. */ -}}
{{- $name := include "streamcut.name" . -}}
{{- $namespaces := dict -}}
{{- range .Values.envoyGateway.gateways -}}
{{- $namespace := .namespace | default $.Release.Namespace -}}
{{- $_ := set $namespaces $namespace (append (get $namespaces $namespace | default list) .name) -}}
{{- end -}}

{{- range $namespace, $gateways := $namespaces }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
  labels:
    {{- include "streamcut.labels" (list $ "wiring") | nindent 4 }}
spec:
  targetRefs:
    {{- range $gateways }}
    - { group: gateway.networking.k8s.io, kind: Gateway, name: {{ quote . }} }
    {{- end }}
  extProc:
    - backendRefs:
        - { name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}, port: 9001 }
      failOpen: {{ include "streamcut.isTrial" $ }}
      statusOnError: 503
      messageTimeout: 10s
      processingMode:
        request:
          attributes:
            - source.address
            {{- range include "streamcut.certificateAttributes" $ | fromJsonArray }}
            - {{ . }}
            {{- end }}
        {{- if eq $.Values.envoyGateway.mode "messages" }}
        response: { body: Streamed }
        {{- end }}
        allowModeOverride: true
      metadata:
        accessibleNamespaces: {{ include "streamcut.metadataNamespaces" $ }}
      backendSettings:
        circuitBreaker: { maxConnections: 100000, maxParallelRequests: 10000000, maxPendingRequests: 10000000 }
        http2:
          connectionKeepalive: { interval: 7s, timeout: 6s }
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
{{- end }}

{{- with omit $namespaces .Release.Namespace }}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  {{- include "streamcut.metadata" (list $ "" "wiring") | nindent 2 }}
spec:
  from:
    {{- range keys . | sortAlpha }}
    - { group: gateway.envoyproxy.io, kind: EnvoyExtensionPolicy, namespace: {{ quote . }} }
    {{- end }}
  to:
    - { group: "", kind: Service, name: {{ $name }} }
{{- end }}
