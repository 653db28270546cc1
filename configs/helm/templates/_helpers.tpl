{{/* Helm allows a release 53 characters, and a StatefulSet's name may have 52. */}}
{{- define "fkrelay.name" -}}
{{- $name := ternary .Release.Name (printf "%s-fkrelay" .Release.Name) (contains "fkrelay" .Release.Name) -}}
{{- $name | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "fkrelay.selector" -}}
app.kubernetes.io/name: fkrelay
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "fkrelay.labels" -}}
{{ include "fkrelay.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end -}}

{{/* One value in TOML. Helm's own toToml would write the 6 of a values file as 6.0. */}}
{{- define "fkrelay.toml" -}}
{{- $items := list -}}
{{- if kindIs "map" . -}}
  {{- range $key, $value := . -}}
    {{- if not (kindIs "invalid" $value) -}}
      {{- $items = append $items (printf "%s = %s" (toJson $key) (include "fkrelay.toml" $value)) -}}
    {{- end -}}
  {{- end -}}
  {{- printf "{ %s }" (join ", " $items) -}}
{{- else if kindIs "slice" . -}}
  {{- range . }}{{ $items = append $items (include "fkrelay.toml" .) }}{{ end -}}
  {{- printf "[%s]" (join ", " $items) -}}
{{- else -}}
  {{- toJson . -}}
{{- end -}}
{{- end -}}

{{- define "fkrelay.config" -}}
{{- range $key, $value := .Values.config }}
{{- if not (kindIs "invalid" $value) }}
{{ $key }} = {{ include "fkrelay.toml" $value }}
{{- end }}
{{- end }}
{{- end -}}

{{/* Refuses values that would leak a secret or rows, or publish each event twice. */}}
{{- define "fkrelay.check" -}}
{{- $config := .Values.config -}}
{{- $brokers := dig "kafka" "brokers" "" $config -}}
{{- if not (dig "source" "url" "" $config) -}}
  {{- fail "set config.source.url" -}}
{{- end -}}
{{- if not (or $brokers (dig "serve" "listen" "" $config)) -}}
  {{- fail "set config.kafka.brokers or config.serve.listen, or the rows would go to the pod's log" -}}
{{- end -}}
{{- if and (gt (int .Values.replicas) 1) $brokers (eq (dig "kafka" "delivery" "" $config) "at-least-once") -}}
  {{- fail "at-least-once delivery has no standby, so every pod would publish: set replicas to 1" -}}
{{- end -}}
{{- if hasKey $config "data_dir" -}}
  {{- fail "remove config.data_dir: the chart keeps the data directory on each pod's volume" -}}
{{- end -}}
{{- if regexMatch `(password|secret|hash_salt|key\.pem)" = |://[^/"]*:[^"]*@` (include "fkrelay.config" .) -}}
  {{- fail "config holds a password or a salt, which a ConfigMap would show: move it to `secret` or `envSecret`" -}}
{{- end -}}
{{- if and (not .Values.secret) (contains "/etc/fkrelay/secrets/" (include "fkrelay.config" .)) -}}
  {{- fail "set secret to the name of a Secret that has the key source-password" -}}
{{- end -}}
{{- end -}}

{{- define "fkrelay.port" -}}
{{- $listen := toString .Values.config.ops.listen -}}
{{- if not (regexMatch `^(0\.0\.0\.0|\[::\]):\d+$` $listen) -}}
  {{- fail "config.ops.listen must be 0.0.0.0:PORT or [::]:PORT, or the probes cannot reach it" -}}
{{- end -}}
{{- splitList ":" $listen | last -}}
{{- end -}}
