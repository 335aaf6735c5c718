{{/* What every pod's spec has. */}}
{{- define "streamcut.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" }}
{{- if $value }}
{{ toYaml (dict $key $value) }}
{{- end }}
{{- end }}
{{- end }}

{{/* What every container has. Takes (list $ IMAGE). */}}
{{- define "streamcut.container" -}}
{{- $image := last . -}}
image: {{ printf "%s:%s" $image.repository ($image.tag | default (first .).Chart.AppVersion | toString) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{/* A sidecar would call streamcut about streamcut's own traffic, and would stop before the drain is over. */}}
{{- define "streamcut.outsideMesh" -}}
sidecar.istio.io/inject: "false"
{{- end }}

{{/* One volume, so that a new configuration and the secrets that it names appear together. */}}
{{- define "streamcut.volumes" -}}
- name: config
  projected:
    sources:
      - configMap: { name: {{ include "streamcut.name" . }} }
      - secret: { name: {{ include "streamcut.name" . }} }
      {{- with .Values.existingSecret }}
      - secret:
          name: {{ quote . }}
          items:
            - { key: admin-token, path: admin-token }
            {{- if $.Values.redis.enabled }}
            - { key: redis-password, path: redis-password }
            {{- end }}
      {{- end }}
{{- range $index, $name := .Values.secretMounts }}
- name: secret-{{ $index }}
  secret: { secretName: {{ quote $name }} }
{{- end }}
{{- end }}

{{- define "streamcut.volumeMounts" -}}
- { name: config, mountPath: /etc/streamcut, readOnly: true }
{{- range $index, $name := .Values.secretMounts }}
- { name: secret-{{ $index }}, mountPath: /secrets/{{ $name }}, readOnly: true }
{{- end }}
{{- end }}

{{/* The drain, the 8 seconds that may follow it, and 2 to spare. */}}
{{- define "streamcut.gracePeriod" -}}
{{- $streams := .Values.config.streams | default dict -}}
{{- $milliseconds := dict "ms" 1 "s" 1000 "m" 60000 "h" 3600000 -}}
{{- $total := 10000 -}}
{{- range regexFindAll "[0-9]+[a-z]+" (cat ($streams.drain_wait | default "5s") ($streams.drain_spread | default "20s")) -1 -}}
{{- $total = add $total (mul (atoi (regexFind "[0-9]+" .)) (get $milliseconds (regexFind "[a-z]+" .))) -}}
{{- end -}}
{{- div (add $total 999) 1000 -}}
{{- end }}
