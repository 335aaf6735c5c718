apiVersion: v1
kind: Pod
metadata:
  {{- include "streamcut.metadata" (list . "-check" "test") | nindent 2 }}
    {{- include "streamcut.outsideMesh" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
spec:
  {{- include "streamcut.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: check
      {{- include "streamcut.container" (list . .Values.image) | nindent 6 }}
      command:
        - streamcut
        - check
        - --config=/etc/streamcut/streamcut.toml
        {{- if .Values.demo.enabled }}
        - --envoy-admin=http://{{ include "streamcut.name" . }}-demo-envoy:9901
        {{- end }}
      {{- with .Values.extraEnv }}
      env:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      resources:
        requests: { cpu: 10m, memory: 32Mi }
        limits: { memory: 256Mi }
      volumeMounts:
        {{- include "streamcut.volumeMounts" . | nindent 8 }}
  volumes:
    {{- include "streamcut.volumes" . | nindent 4 }}
