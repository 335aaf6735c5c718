{{- $selector := include "streamcut.selector" (list . "replica") -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "streamcut.metadata" (list . "" "processor") | nindent 2 }}
spec:
  # Behind one virtual address, all of an Envoy worker's channels would share a connection to one pod.
  clusterIP: None
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - { name: grpc, port: 9001, targetPort: processor }
{{- range $name, $port := dict "events" 9002 "admin" 9003 "metrics" 9004 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "streamcut.metadata" (list $ (printf "-%s" $name) $name) | nindent 2 }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - name: {{ $name }}
      port: {{ $port }}
      targetPort: {{ $name }}
      appProtocol: {{ ternary "http" "https" (empty (dig "tls" $name dict $.Values.config)) }}
{{- end }}
