{{- include "fkrelay.check" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "fkrelay.name" . }}
  labels: {{- include "fkrelay.labels" . | nindent 4 }}
data:
  fkrelay.toml: |
    {{- include "fkrelay.config" . | trim | nindent 4 }}
