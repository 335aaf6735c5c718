{{- if .Values.demo.enabled -}}
{{- $name := include "streamcut.name" . -}}
{{- $demo := .Values.demo -}}
{{- $parts := dict
  "envoy" (dict "image" $demo.envoyImage "ports" (dict "http" 10000 "admin" 9901) "command" (list
    "envoy" "--disable-hot-restart" "--concurrency" "2" "--log-level" "warn"
    "--config-yaml" (include "streamcut.demoBootstrap" .)))
  "provider" (dict "image" $demo.image "ports" (dict "http" 8081) "command" (list
    "streamcut-eval" "provider" "--listen" "0.0.0.0:8081"
    "--issuer" (printf "http://%s-demo-provider:8081" $name)
    "--push" (printf "http://%s-events:9002/ssf/events" $name)))
  "service" (dict "image" $demo.image "ports" (dict "http" 8080) "command" (list
    "streamcut-eval" "service" "--listen" "0.0.0.0:8080"))
-}}
{{- range $part, $settings := $parts }}
{{- $component := printf "demo-%s" $part }}
{{- $metadata := include "streamcut.metadata" (list $ (printf "-%s" $component) $component) }}
{{- $selector := include "streamcut.selector" (list $ $component) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports:
    {{- range $portName, $port := $settings.ports }}
    - { name: {{ $portName }}, port: {{ $port }} }
    {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $selector | nindent 8 }}
        {{- include "streamcut.outsideMesh" $ | nindent 8 }}
    spec:
      {{- include "streamcut.pod" $ | nindent 6 }}
      containers:
        - name: {{ $part }}
          {{- include "streamcut.container" (list $ $settings.image) | nindent 10 }}
          command:
            {{- toYaml $settings.command | nindent 12 }}
          readinessProbe:
            tcpSocket: { port: {{ $settings.ports.http }} }
            periodSeconds: 2
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { memory: 1Gi }
{{- end }}
{{- end }}
