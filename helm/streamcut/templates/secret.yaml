{{- $data := dict -}}
{{- if not .Values.existingSecret -}}
{{- $installed := (lookup "v1" "Secret" .Release.Namespace (include "streamcut.name" .)).data | default dict -}}
{{- range list "admin-token" "redis-password" -}}
{{- $_ := set $data . (get $installed . | default (randAlphaNum 40 | b64enc)) -}}
{{- end -}}
{{- end -}}
{{- range $file, $secret := (include "streamcut.files" . | fromJson).secrets -}}
{{- $_ := set $data $file (b64enc $secret) -}}
{{- end -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "streamcut.metadata" (list . "" "replica") | nindent 2 }}
data:
  {{- toYaml $data | nindent 2 }}
