{{/* What values.schema.json cannot say clearly. Every mistake is reported at once. */}}
{{- define "streamcut.check" -}}
{{- $v := .Values -}}
{{- $config := $v.config -}}
{{- $store := $config.store | default dict -}}
{{- $tls := $config.tls | default dict -}}
{{- $istio := or $v.istio.gateways $v.istio.sidecars -}}
{{- $ownRedis := omit $store "prefix" "max_staleness" "on_stale" "min_retention" "accept_published" "path" | keys | sortAlpha -}}
{{- $names := list "chart" -}}
{{- range dig "admin" "tokens" list $config }}{{ $names = append $names .name }}{{ end -}}

{{- $rules := list
  (list (not (or $config.issuers $v.demo.enabled))
    "config.issuers is required: set config.issuers[0].issuer and config.issuers[0].audiences[0], or try demo.enabled=true")
  (list (and $v.demo.enabled (or $config.issuers $config.transmitters $istio $v.envoyGateway.gateways))
    "demo.enabled trusts a provider that signs in anyone, so it does not go with config.issuers, config.transmitters, istio or envoyGateway")
  (list (and $v.demo.enabled (or $tls.processor $tls.events))
    "demo.enabled calls streamcut in plain text, so it does not go with config.tls.processor or config.tls.events")
  (list (and $v.redis.enabled $ownRedis)
    (printf "config.store.%s is for your own Redis: set redis.enabled=false" (join ", config.store." $ownRedis)))
  (list (not (or $v.redis.enabled $store.url $store.url_file))
    "config.store.url or config.store.url_file is required when redis.enabled is false")
  (list $store.path "config.store.path is for the embedded store, which pods cannot share: remove it")
  (list $config.name "config.name must differ for each replica, so the chart uses the pod's name: remove it")
  (list (dig "log" "audit_path" "" $config)
    "config.log.audit_path cannot be written in the pod: remove it, and read the audit log from the pod's output")
  (list (ne (len $names) (len (uniq $names))) "config.admin.tokens each need a name of their own, other than \"chart\"")
  (list (dig "metrics" "client_ca_file" "" $tls) "config.tls.metrics.client_ca_file would shut out the kubelet's probes: remove it")
  (list (and $tls.metrics $v.serviceMonitor.enabled)
    "serviceMonitor.enabled scrapes in plain text: with config.tls.metrics, write your own ServiceMonitor")
  (list (and $tls.processor $istio)
    "istio calls streamcut in plain text: with config.tls.processor, add a transport_socket to envoy-config/istio.yaml and apply that")
  (list (and $v.envoyGateway.gateways (or $tls.processor $tls.metrics))
    "envoyGateway calls streamcut in plain text, so it does not go with config.tls.processor or config.tls.metrics")
  (list (and $v.ingress.enabled (not $v.ingress.host)) "ingress.host is required when ingress.enabled is true")
  (list (and $v.httpRoute.enabled (not $v.httpRoute.host)) "httpRoute.host is required when httpRoute.enabled is true")
  (list (and $v.httpRoute.enabled (not $v.httpRoute.parentRefs)) "httpRoute.parentRefs is required when httpRoute.enabled is true")
  (list (and $v.networkPolicy.enabled (not $v.networkPolicy.processorFrom))
    "networkPolicy.processorFrom is empty, so no proxy could reach streamcut")
-}}
{{- $mistakes := list -}}
{{- range $rules }}{{ if first . }}{{ $mistakes = append $mistakes (last .) }}{{ end }}{{ end -}}
{{- $mistakes = concat $mistakes (include "streamcut.checkFiles" (list $ "config" $config) | splitList "\n" | compact) -}}
{{- if $mistakes }}{{ fail (printf "\n- %s" (join "\n- " $mistakes)) }}{{ end -}}
{{- end }}

{{/* Takes (list $ PATH VALUE), and gives a line for each _file key within that cannot work. */}}
{{- define "streamcut.checkFiles" -}}
{{- $root := first . -}}
{{- $path := index . 1 -}}
{{- $table := last . -}}
{{- if kindIs "slice" $table -}}
  {{- range $index, $item := $table -}}
    {{- include "streamcut.checkFiles" (list $root (printf "%s[%d]" $path $index) $item) -}}
  {{- end -}}
{{- else if and (kindIs "map" $table) (not (hasSuffix ".claims" $path)) -}}
  {{- range $key, $value := $table -}}
    {{- $twin := trimSuffix "_file" $key -}}
    {{- if eq $key $twin -}}
      {{- include "streamcut.checkFiles" (list $root (printf "%s.%s" $path $key) $value) -}}
    {{- else if hasKey $table $twin -}}
      {{- printf "%s.%s and %s are both set: give one\n" $path $twin $key -}}
    {{- else if not (and (eq (dir (dir $value)) "/secrets") (has (base (dir $value)) $root.Values.secretMounts)) -}}
      {{- printf "%s.%s must be /secrets/NAME/KEY, with NAME listed in secretMounts\n" $path $key -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}
