{{- if .Values.httpRoute.enabled -}}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "streamcut.metadata" (list . "-events" "events") | nindent 2 }}
spec:
  parentRefs:
    {{- toYaml .Values.httpRoute.parentRefs | nindent 4 }}
  hostnames: [{{ quote .Values.httpRoute.host }}]
  rules:
    - matches:
        {{- range splitList " " (include "streamcut.eventPaths" .) }}
        - path: { type: Exact, value: {{ . }} }
        {{- end }}
      backendRefs:
        - { name: {{ include "streamcut.name" . }}-events, port: 9002 }
{{- end }}
