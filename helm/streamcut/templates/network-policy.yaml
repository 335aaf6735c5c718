{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "streamcut.metadata" (list . "" "replica") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "streamcut.selector" (list . "replica") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 9002 }]
    {{- range $name, $port := dict "processor" 9001 "admin" 9003 "metrics" 9004 }}
    {{- /* To Kubernetes an empty `from` means everyone, so the rule is left out. */}}
    {{- with get $.Values.networkPolicy (printf "%sFrom" $name) }}
    - ports: [{ port: {{ $port }} }]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- end }}
    {{- if .Values.envoyGateway.gateways }}
    # Envoy Gateway's health check.
    - ports: [{ port: 9004 }]
      from:
        {{- toYaml .Values.networkPolicy.processorFrom | nindent 8 }}
    {{- end }}
{{- if .Values.redis.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "streamcut.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "streamcut.selector" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 6379 }]
      from:
        {{- range list "replica" "test" }}
        - podSelector:
            matchLabels:
              {{- include "streamcut.selector" (list $ .) | nindent 14 }}
        {{- end }}
{{- end }}
{{- end }}
