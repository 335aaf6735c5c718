{{- include "streamcut.check" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "streamcut.metadata" (list . "" "replica") | nindent 2 }}
data:
  streamcut.toml: |
    {{- (include "streamcut.files" . | fromJson).toml | trim | nindent 4 }}
